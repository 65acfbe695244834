"""Read and write transform files. A format is one module and one row of `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from mipaffine.errors import FormatError, OptionError, accessing, blaming, warn
from mipaffine.formats.atomic import atomic_output
from mipaffine.formats.images import looks_like_image
from mipaffine.formats.transforms import afni, bare, elastix, folders, fsl, itk, lta, mipav, mni, mtx, proj, pulls
from mipaffine.formats.transforms.common import Images, Source, Stored
from mipaffine.geometry.series import TransformSeries


@dataclass(frozen=True)
class Format:
    read: Callable[[Source, Images], Stored]
    render: Callable[[Stored, Images, str], str | bytes | list[str]]
    """Takes the output's name last. A list becomes a folder."""
    recognises: Callable[[Source], bool] | None = None
    """None for a bare matrix, which says nothing of its maker."""
    suffixes: tuple[str, ...] = ()
    """Endings that choose this format for an output."""


FORMATS = {
    "itk": Format(itk.read, itk.render, itk.recognises, (".tfm", ".h5", ".hdf5")),
    "elastix": Format(elastix.read, elastix.render, elastix.recognises),
    "lta": Format(lta.read, lta.render, lta.recognises, (".lta",)),
    "mni": Format(mni.read, mni.render, mni.recognises, (".xfm",)),
    "proj": Format(proj.read, proj.render, proj.recognises, (".proj",)),
    "mipav": Format(mipav.read, mipav.render, mtx.recognises, (".mtx",)),
    "mrtrix": Format(pulls.read_mrtrix, pulls.render_mrtrix, pulls.recognises_mrtrix),
    "afni": Format(afni.read, afni.render, afni.recognises, (".1d",)),
    "fsl": Format(fsl.read, fsl.render),
    "niftyreg": Format(pulls.read_niftyreg, pulls.render_niftyreg),
    "ras": Format(bare.read_ras, bare.render_ras),
}

_BARE_CANDIDATES = {3: "afni, mrtrix", 4: "fsl, niftyreg, mrtrix, mipav, afni, ras"}


@dataclass(frozen=True)
class TransformFile:
    """A file or folder whose format is settled. Its meaning may still depend on images."""

    path: Path
    sources: list[Source]
    format: str

    def read(self, images: Images) -> Stored:
        parts = []
        for source in self.sources:
            with blaming(source.path):
                parts.append(FORMATS[self.format].read(source, images))
        if self.format != "mipav":  # a .mtx's grid is a wish for the output, not a record of an image
            self._check_grids(parts[0], images)
        return replace(parts[0], matrices=TransformSeries(matrix for part in parts for matrix in part.matrices))

    def _check_grids(self, stored: Stored, images: Images) -> None:
        sides = [("moving", images.moving, stored.moving), ("reference", images.reference, stored.reference)]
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
        if looks_like_image(path) and path.exists():
            raise FormatError(f"{path}: this is an image, perhaps a nonlinear warp. Give an affine transform's file.")
    sources = [Source.read(member) for member in (folders.members(path) if is_folder else [path])]
    return TransformFile(path, sources, name or _recognised(sources[0], path))


def write_transform(stored: Stored, path: Path, format: str | None, images: Images, *, force: bool) -> None:
    name = _output_format(path, format)
    if name != "proj" and not stored.time.is_identity:
        raise FormatError(
            f"{path}: the {name} format has no time terms, so toff and tscale would be lost. "
            "Write --to proj, or take them out."
        )
    with blaming(path):
        if name != "proj":
            stored.matrices.inv()
        content = FORMATS[name].render(stored, images, str(path))
    if isinstance(content, list):
        return folders.write(path, content, force=force)
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)


def known_format(name: str) -> str:
    if name.lower() not in FORMATS:
        raise OptionError(f"unknown transform format {name!r}. Choose from: {', '.join(FORMATS)}.")
    return name.lower()


def recognised_format(source: Source) -> str | None:
    return next((name for name, row in FORMATS.items() if row.recognises and row.recognises(source)), None)


def _recognised(source: Source, path: Path) -> str:
    if name := recognised_format(source):
        return name
    if not bare.recognises(source):
        raise source.error(f"not a transform in a known format ({', '.join(FORMATS)}). Check the path.")
    bare.parse(source, three_rows=True)
    candidates = _BARE_CANDIDATES[min(len(bare.numeric_lines(source)), 4)]
    raise FormatError(
        f"{path}: a bare matrix does not say its frame or direction, and a guess could mirror the image. Name the "
        f"tool that wrote it with a FORMAT: prefix, as in {candidates.split(',')[0]}:{path}. Candidates: {candidates}."
    )


def _output_format(path: Path, format: str | None) -> str:
    if format is not None:
        return known_format(format)
    for name, row in FORMATS.items():
        if path.name.lower().endswith(row.suffixes):
            return name
    raise FormatError(f"{path}: the name does not settle the format. Choose one with --to: {', '.join(FORMATS)}.")
