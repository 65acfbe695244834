"""Open, recognise and write transform files."""

import importlib
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

from mipaffine.errors import FormatError, OptionError, accessing, blaming, warn
from mipaffine.formats.atomic import atomic_output
from mipaffine.formats.transforms import ALIASES, FORMATS, WRITTEN, bare, folders
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine

_BARE_CANDIDATES = {3: "afni, mrtrix", 4: "fsl, niftyreg, mrtrix, mipav, afni, greedy, c3d, ras"}


@dataclass(frozen=True)
class TransformFile:
    """A file or folder whose format is settled. Its meaning may still depend on images."""

    path: Path
    sources: list[FileContent]
    format: str

    def read(self, images: ImagePair) -> WorldAffine:
        parts: list[WorldAffine] = []
        for source in self.sources:
            with blaming(source.path):
                parts.append(_module(self.format).read(source, images))
        if self.format != "mipav":  # a .mtx's grid is a wish for the output, not a record of an image
            self._check_grids(parts[0], images)
        return replace(parts[0], matrices=TransformSeries(matrix for part in parts for matrix in part.matrices))

    def _check_grids(self, affine: WorldAffine, images: ImagePair) -> None:
        sides = [("moving", images.moving, affine.moving), ("reference", images.reference, affine.reference)]
        for (role, image, grid), (_, _, other) in zip(sides, sides[::-1], strict=True):
            if image and grid and not grid.matches(image.grid):
                advice = "Check that the file belongs to this image."
                if other and other.matches(image.grid):
                    advice = "It is on the file's other grid: check the direction (inv:)."
                warn(f"{self.path}: {image.name} is not on the {role} grid that this file records. {advice}")


def open_transform(path: Path, format: str | None) -> TransformFile:
    name = None if format is None else known_format(format)
    with accessing(path):
        is_folder = path.is_dir()
    sources = [FileContent.read(member) for member in (folders.members(path) if is_folder else [path])]
    return TransformFile(path, sources, name or _recognised(sources[0], path))


def write_transform(affine: WorldAffine, path: Path, format: str | None, images: ImagePair, *, force: bool) -> None:
    name = _output_format(path, format)
    if name != "proj" and not affine.time.is_identity:
        raise FormatError(
            f"{path}: the {name} format has no time terms, so toff and tscale would be lost. "
            "Write --to proj, or take them out."
        )
    with blaming(path):
        if name != "proj":
            affine.matrices.inv()
        content = _module(name).render(affine, images, str(path))
    if isinstance(content, list):
        return folders.write(path, content, force=force)
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)


def known_format(name: str) -> str:
    name = ALIASES.get(name.lower(), name)
    if name.lower() not in FORMATS:
        raise OptionError(f"unknown transform format {name!r}. Choose from: {', '.join(FORMATS)}.")
    return name.lower()


def recognised_format(source: FileContent) -> str | None:
    for name in FORMATS:
        if hasattr(module := _module(name), "recognises") and module.recognises(source):
            return name
    return None


def _module(format: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{format}")


def _recognised(source: FileContent, path: Path) -> str:
    if name := recognised_format(source):
        return name
    if not bare.recognises(source):
        raise source.error(f"not a transform in a known format ({', '.join(FORMATS)}). Check the path.")
    lines = bare.numeric_lines(source)
    widths = {len(line.numbers()) for line in lines}
    if widths == {6} or (widths == {3} and len(lines) == 3):
        candidates = "mcflirt, spm" if widths == {6} else "greedy"
    else:
        bare.parse(source, three_rows=True)
        candidates = _BARE_CANDIDATES[min(len(lines), 4)]
    raise FormatError(
        f"{path}: a bare matrix does not say its frame or direction, and a guess could mirror the image. Name the "
        f"tool that wrote it with a FORMAT: prefix, as in {candidates.split(',')[0]}:{path}. Candidates: {candidates}."
    )


def _output_format(path: Path, format: str | None) -> str:
    if format is not None:
        if (name := known_format(format)) not in WRITTEN:
            raise OptionError(f"{path}: the {name} format is only read. Choose from: {', '.join(WRITTEN)}.")
        return name
    for name, endings in WRITTEN.items():
        if path.name.lower().endswith(endings):
            return name
    raise FormatError(f"{path}: the name does not settle the format. Choose one with --to: {', '.join(WRITTEN)}.")
