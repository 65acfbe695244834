"""Recognise, read and write surface files."""

from pathlib import Path

from mipaffine.errors import FormatError, accessing
from mipaffine.formats.atomic import atomic_output
from mipaffine.formats.surfaces.surface import Surface
from mipaffine.geometry.grid import Grid

TRIANGLES = b"\xff\xff\xfe"

_OTHER_MESHES = (".obj", ".ply", ".stl", ".vtk", ".vtp", ".off", ".asc", ".srf", ".nii", ".gz", ".tck", ".trk")


def is_surface(path: Path) -> bool:
    return _is_gifti(path) or (path.is_file() and _start(path) == TRIANGLES)


def read_surface(path: Path, image: Grid | None, *, places: bool = True) -> Surface:
    """`image` serves a FreeSurfer file that records none. Without `places`, such a file is read as it is."""
    from mipaffine.formats.surfaces import freesurfer, gifti

    if _start(path) == TRIANGLES:
        return freesurfer.read(path, image, places)
    if not _is_gifti(path):
        raise FormatError(
            f"{path}: not a GIFTI surface, nor a FreeSurfer one of triangles. Convert it with mris_convert."
        )
    return gifti.read(path)


def write_surface(surface: Surface, path: Path, *, force: bool) -> None:
    """FreeSurfer's files have any ending."""
    from mipaffine.formats.surfaces import freesurfer, gifti

    if path.suffix.lower() in _OTHER_MESHES:
        raise FormatError(
            f"{path}: that format is not written. End the name in .gii, or as FreeSurfer does, in .white."
        )
    content = (gifti if _is_gifti(path) else freesurfer).render(surface, path)
    with atomic_output(path, force=force) as staged:
        staged.write_bytes(content)


def _is_gifti(path: Path) -> bool:
    return path.suffix.lower() == ".gii"


def _start(path: Path) -> bytes:
    with accessing(path), path.open("rb") as file:
        return file.read(len(TRIANGLES))
