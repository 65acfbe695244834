"""Recognise, read and write surface files."""

from pathlib import Path

from mipaffine.errors import FormatError, accessing
from mipaffine.formats.atomic import atomic_output
from mipaffine.formats.format import by_ending
from mipaffine.formats.surfaces import FORMATS, FREESURFER, Surface, SurfaceFormat
from mipaffine.geometry.grid import Grid

_OTHER_MESHES = (".obj", ".ply", ".stl", ".vtk", ".vtp", ".off", ".asc", ".srf", ".nii", ".gz", ".tck", ".trk")
_LONGEST_SIGNATURE = max(len(row.signature or b"") for row in FORMATS)


def is_surface(path: Path) -> bool:
    return by_ending(FORMATS, path) is not None or (path.is_file() and _by_signature(path) is not None)


def read_surface(path: Path, image: Grid | None, *, places: bool = True) -> Surface:
    """`image` serves a FreeSurfer file that records none. Without `places`, such a file is read as it is."""
    row = _by_signature(path) or by_ending(FORMATS, path)
    if row is None:
        raise FormatError(
            f"{path}: not a GIFTI surface, nor a FreeSurfer one of triangles. Convert it with mris_convert."
        )
    return row.reader().read(path, image, places)


def write_surface(surface: Surface, path: Path, *, force: bool) -> None:
    row = by_ending(FORMATS, path)
    if row is None and path.suffix.lower() not in _OTHER_MESHES:
        row = FREESURFER  # whose files have any ending
    if row is None or row.writer is None:
        raise FormatError(
            f"{path}: that format is not written. End the name in .gii, or as FreeSurfer does, in .white."
        )
    content = row.writer().render(surface, path)
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(content)


def _by_signature(path: Path) -> SurfaceFormat | None:
    with accessing(path), path.open("rb") as file:
        start = file.read(_LONGEST_SIGNATURE)
    return next((row for row in FORMATS if row.signature and start.startswith(row.signature)), None)
