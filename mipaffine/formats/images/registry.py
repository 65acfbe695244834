"""Recognise, open and save images."""

from __future__ import annotations

import importlib
import json
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from mipaffine._support.types import PathLike
from mipaffine.errors import FormatError, OptionError, accessing
from mipaffine.formats.atomic import atomic_folder, atomic_output, check_folder, check_writable
from mipaffine.formats.dicom.marks import MARK_ENDS, starts_as_dicom
from mipaffine.formats.images import DICOM, FORMATS, NIBABEL_READER, ZARR, ImageFormat
from mipaffine.geometry.boxes import covering_block, whole

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image, Regions


class _SimpleItkImage(Protocol):
    def GetPixelID(self) -> Any: ...


class _NibabelImage(Protocol):
    @property
    def header(self) -> Any: ...


ImageLike: TypeAlias = PathLike | _NibabelImage | _SimpleItkImage
"""A path, a nibabel image or a SimpleITK image."""

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def open_image(
    source: ImageLike, *, header_only: bool = False, series: int | str | None = None, preferred: Collection[str] = ()
) -> Image:
    """Read the header; the voxels follow on demand. With `header_only` the file need not hold them all.

    `series` picks one in a DICOM folder; without it, one whose UID is `preferred` comes first.
    """
    from mipaffine.formats.images.image import Image

    image: Image
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    reader = _reader_for(path) if path else None
    if isinstance(source, Image):
        image = source
    elif reader == DICOM.read:
        image = _function(reader)(path, header_only, None if series is None else str(series).strip(), preferred)
    elif series is not None:
        raise OptionError(
            f"{source if reader else 'the image'}: this is not DICOM, so it has no series. Leave out --series."
        )
    elif reader:
        image = _function(reader)(path, header_only)
    elif hasattr(source, "dataobj") and hasattr(source, "affine"):
        image = _function("nifti.reader.from_object")(source, header_only)
    elif "SimpleITK" in sys.modules and isinstance(source, sys.modules["SimpleITK"].Image):
        image = _function("itk.from_object")(source)
    else:
        raise OptionError(
            f"an image must be a path, a nibabel image or a SimpleITK image; got {type(source).__name__}. "
            "Wrap an array as nibabel.Nifti1Image(array, affine)."
        )
    return image


def open_header(
    source: ImageLike | None, series: int | str | None = None, preferred: Collection[str] = ()
) -> Image | None:
    return None if source is None else open_image(source, header_only=True, series=series, preferred=preferred)


def is_folder(source: ImageLike | None) -> bool:
    """Or the DICOMDIR that stands for one."""
    return isinstance(source, str | os.PathLike) and (os.path.isdir(source) or Path(source).name.upper() == "DICOMDIR")  # noqa: PTH112


def is_dicom(path: Path) -> bool:
    return _reader_for(path) == DICOM.read


def looks_like_image(path: Path) -> bool:
    return _named_format(path) is not None


def is_image(path: Path) -> bool:
    """Going by its name, or else by being a folder or a DICOM file."""
    return looks_like_image(path) or _reader_for(path) != NIBABEL_READER


def output_files(path: PathLike) -> list[Path]:
    """The files that saving an image as `path` makes, `path` last."""
    path = Path(path)
    if (members := output_format(path).members) is None:
        return [path]
    return sorted(_function(members)(path), key=lambda file: file == path)


def stem_of(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def is_zarr(path: PathLike) -> bool:
    return Path(path).suffix.lower() == ".zarr"


def check_output(path: PathLike, *, force: bool, image: Image | None = None) -> None:
    """With the `image`, also whether the format and the disk can hold it."""
    from mipaffine.formats.images.raw_stream import MOST_GZIP_SHRINKS

    *companions, path = output_files(path)
    if is_zarr(path):
        check_folder(path, force=force, is_replaceable=_holds_one_zarr_image)
        if image:
            _function("zarr.store.check")(image, path)
        return
    shrinks = MOST_GZIP_SHRINKS if path.suffix.lower() in (".gz", ".mgz", ".nrrd") else 1
    for file in (*companions, path):
        check_writable(file, force=force, size=image.total_bytes // shrinks if image else 0)


def save_image(image: Image, path: PathLike, *, force: bool, threads: int = 1) -> None:
    *companions, path = output_files(path)
    if is_zarr(path):
        with staged_regions(image, path, covering_block(image.grid.shape), force=force) as regions:
            for index, volume in enumerate(image.volumes()):
                regions.write(index, whole(image.grid.shape), volume)
        return
    check_output(path, force=force, image=image)
    with atomic_output(path, force=force, companions=companions) as staged:
        _function(output_format(path).write)(image, staged, threads)


@contextmanager
def staged_regions(image: Image, path: Path, block: tuple[int, ...], *, force: bool) -> Iterator[Regions]:
    """An output that is written by blocks, with `image`'s header. It gets its name once the caller has filled it."""
    check_output(path, force=force, image=image)
    folder = atomic_folder(path, force=force, is_replaceable=_holds_one_zarr_image)
    with folder if is_zarr(path) else atomic_output(path, force=force) as staged:
        yield _function(output_format(path).create)(image, staged.absolute(), path, block)


def _holds_one_zarr_image(folder: Path) -> bool:
    """An array or an OME-Zarr image, or nothing; not a group of other things."""
    for name in ("zarr.json", ".zarray", ".zattrs"):
        with suppress(OSError, ValueError, AttributeError, TypeError):
            metadata = json.loads((folder / name).read_bytes())
            attributes = metadata.get("attributes", metadata)
            return "shape" in metadata or "multiscales" in attributes.get("ome", attributes)
    return not any(folder.iterdir())


def output_format(path: Path) -> ImageFormat:
    if (row := _named_format(path)) and (row.write or row.create):
        return row
    known = ", ".join(ending for row in FORMATS if row.write or row.create for ending in row.endings)
    raise FormatError(
        f"{path}: the name does not give an image format that can be written. End it in one of: {known}. "
        "For a folder of DICOM slices, use resample --to dicom."
    )


def _named_format(path: Path) -> ImageFormat | None:
    return next((row for row in FORMATS if path.name.lower().endswith(row.endings)), None)


def _function(name: str | None) -> Any:
    assert name
    module, function = name.rsplit(".", 1)
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)


def _reader_for(path: Path) -> str:
    with accessing(path):
        if path.is_dir():
            return ZARR.read if is_zarr(path) or any((path / name).is_file() for name in _ZARR_MARKS) else DICOM.read
        with path.open("rb") as file:
            start = file.read(MARK_ENDS)
    if not start:
        raise FormatError(f"{path}: the file is empty. Copy or export it again.")
    if (row := _named_format(path)) is None:
        return DICOM.read if starts_as_dicom(start) else NIBABEL_READER
    return NIBABEL_READER if row is ZARR else row.read
