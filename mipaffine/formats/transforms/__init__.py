"""Read and write transform files. A format is one module and one row of `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mipaffine.errors import FormatError, OptionError, blaming
from mipaffine.formats.atomic import atomic_output
from mipaffine.formats.transforms import bare, mipav, mtx
from mipaffine.formats.transforms.common import Images, Source, Stored


@dataclass(frozen=True)
class Format:
    read: Callable[[Source, Images], Stored]
    render: Callable[[Stored, Images, str], str | bytes]
    """Takes the output's name last."""
    recognises: Callable[[Source], bool] | None = None
    """None for a bare matrix, which says nothing of its maker."""
    suffixes: tuple[str, ...] = ()
    """Endings that choose this format for an output."""


FORMATS = {
    "mipav": Format(mipav.read, mipav.render, mtx.recognises, (".mtx",)),
    "ras": Format(bare.read_ras, bare.render_ras),
}


@dataclass(frozen=True)
class TransformFile:
    """A file whose format is settled. Its meaning may still depend on images."""

    source: Source
    format: str

    def read(self, images: Images) -> Stored:
        with blaming(self.source.path):
            return FORMATS[self.format].read(self.source, images)


def open_transform(path: Path, format: str | None) -> TransformFile:
    name = None if format is None else known_format(format)
    source = Source.read(path)
    return TransformFile(source, name or _recognised(source))


def write_transform(stored: Stored, path: Path, format: str | None, images: Images, *, force: bool) -> None:
    with blaming(path):
        stored.matrices.inv()
        content = FORMATS[_output_format(path, format)].render(stored, images, str(path))
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(content.encode() if isinstance(content, str) else content)


def known_format(name: str) -> str:
    if name.lower() not in FORMATS:
        raise OptionError(f"unknown transform format {name!r}. Choose from: {', '.join(FORMATS)}.")
    return name.lower()


def _recognised(source: Source) -> str:
    for name, row in FORMATS.items():
        if row.recognises and row.recognises(source):
            return name
    if not bare.recognises(source):
        raise source.error(f"not a transform in a known format ({', '.join(FORMATS)}). Check the path.")
    bare.parse(source, three_rows=True)
    raise source.error(
        "a bare matrix does not say its frame or direction, and a guess could mirror the image. Name the tool "
        f"that wrote it with a FORMAT: prefix, as in ras:{source.path}. Candidates: ras, mipav."
    )


def _output_format(path: Path, format: str | None) -> str:
    if format is not None:
        return known_format(format)
    for name, row in FORMATS.items():
        if path.name.lower().endswith(row.suffixes):
            return name
    raise FormatError(f"{path}: the name does not settle the format. Choose one with --to: {', '.join(FORMATS)}.")
