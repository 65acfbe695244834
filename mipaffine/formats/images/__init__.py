"""Open and save images. A format is one module and one row in a table here."""

from __future__ import annotations

import importlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from mipaffine._types import PathLike
from mipaffine.errors import FormatError, OptionError, accessing
from mipaffine.formats.atomic import atomic_output, check_writable

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image
    from mipaffine.geometry.grid import Grid

ImageLike: TypeAlias = Any
"""A path, a nibabel image or a SimpleITK image."""

# Modules are named, not imported, because nibabel and SimpleITK are slow to load.
_READERS = {".nrrd": "itk", ".nhdr": "itk", ".mha": "itk", ".mhd": "itk", ".dcm": "itk"}
_WRITERS = {
    (".nii", ".nii.gz"): ("nibabel_writer", "write_nifti"),
    (".hdr", ".img", ".hdr.gz", ".img.gz"): ("nibabel_writer", "write_pair"),
    (".mgz", ".mgh"): ("nibabel_writer", "write_mgh"),
    (".nrrd", ".mha"): ("itk", "write"),
}
_DICOM_MARK = slice(128, 132)


def open_image(source: ImageLike, *, header_only: bool = False) -> Image:
    """Read the header; the voxels follow on demand. With `header_only` the file need not hold them all."""
    from mipaffine.formats.images.image import Image

    image: Image
    if isinstance(source, Image):
        image = source
    elif isinstance(source, str | os.PathLike):
        image = _module(_reader_for(Path(source))).read(Path(source), header_only)
    elif hasattr(source, "dataobj") and hasattr(source, "affine"):
        image = _module("nibabel_reader").from_object(source, header_only)
    elif "SimpleITK" in sys.modules and isinstance(source, sys.modules["SimpleITK"].Image):
        image = _module("itk").from_object(source)
    else:
        raise OptionError(
            f"an image must be a path, a nibabel image or a SimpleITK image; got {type(source).__name__}. "
            "Wrap an array as nibabel.Nifti1Image(array, affine)."
        )
    return image


def open_header(source: ImageLike | None) -> Image | None:
    return None if source is None else open_image(source, header_only=True)


def open_grid(source: ImageLike | None) -> Grid | None:
    return None if source is None else open_image(source, header_only=True).grid


def looks_like_image(path: Path) -> bool:
    return path.name.lower().endswith((*_READERS, *(suffix for group in _WRITERS for suffix in group)))


def is_image(path: Path) -> bool:
    """Going by its name, or else by being a folder or a DICOM file."""
    return looks_like_image(path) or _reader_for(path) != "nibabel_reader"


def output_files(path: PathLike) -> list[Path]:
    """The files that saving an image as `path` makes, `path` last."""
    path = Path(path)
    if _writer_for(path)[1] != "write_pair":
        return [path]
    return sorted(_module("nibabel_writer").pair_of(path), key=lambda file: file == path)


def check_output(path: PathLike, *, force: bool) -> None:
    for file in output_files(path):
        check_writable(file, force=force)


def save_image(image: Image, path: PathLike, *, force: bool, threads: int = 1) -> None:
    from mipaffine.formats.images.nibabel_reader import MOST_GZIP_SHRINKS

    *companions, path = output_files(path)
    shrinks = MOST_GZIP_SHRINKS if path.suffix.lower() in (".gz", ".mgz") else 1
    check_writable(path, force=force, size=image.total_bytes // shrinks)
    module, function = _writer_for(path)
    with atomic_output(path, force=force, companions=companions) as staged:
        getattr(_module(module), function)(image, staged, threads)


def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def _reader_for(path: Path) -> str:
    with accessing(path):
        if path.is_dir():
            return "dicom"
        with path.open("rb") as file:
            start = file.read(_DICOM_MARK.stop)
    if not start:
        raise FormatError(f"{path}: the file is empty. Copy or export it again.")
    if not looks_like_image(path) and start[_DICOM_MARK] == b"DICM":
        return "itk"
    return _READERS.get(path.suffix.lower(), "nibabel_reader")


def _writer_for(path: Path) -> tuple[str, str]:
    for suffixes, writer in _WRITERS.items():
        if path.name.lower().endswith(suffixes):
            return writer
    known = ", ".join(suffix for group in _WRITERS for suffix in group)
    raise FormatError(f"{path}: the name does not give an image format that can be written. End it in one of: {known}.")
