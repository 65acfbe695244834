"""Recognise, open and save images."""

from __future__ import annotations

import os
import sys
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Protocol, TypeAlias

from mipaffine._support.types import PathLike
from mipaffine.errors import FormatError, OptionError, OutputExistsError, accessing, option, warn
from mipaffine.formats.atomic import atomic_folder, atomic_output, check_folder, check_writable
from mipaffine.formats.dicom.identity import MARK_ENDS, starts_as_dicom
from mipaffine.formats.file_identity import is_among
from mipaffine.formats.format import by_ending
from mipaffine.formats.images import DICOM, FORMATS, ZARR, ImageFormat, modules, nifti_modules, zarr_modules
from mipaffine.formats.images.image import Image, Regions
from mipaffine.formats.images.input_files import input_files, namesakes
from mipaffine.formats.images.raw_stream import GZIP_SUFFIXES, MOST_GZIP_SHRINKS
from mipaffine.formats.images.zarr.members import holds_one_image, image_members


class _SimpleItkImage(Protocol):
    def GetPixelID(self) -> object: ...


class _NibabelImage(Protocol):
    @property
    def header(self) -> object: ...


ImageLike: TypeAlias = PathLike | _NibabelImage | _SimpleItkImage | Image
"""A path, a nibabel image or a SimpleITK image; inside the package, also one that is open."""

_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def open_image(
    source: ImageLike, *, header_only: bool = False, series: int | str | None = None, preferred: Collection[str] = ()
) -> Image:
    """Read the header; the voxels follow on demand. With `header_only` the file need not hold them all.

    `series` picks one in a DICOM folder; without it, one whose UID is `preferred` comes first.
    """
    if isinstance(source, Image):
        return source
    if not isinstance(source, str | os.PathLike):
        _refuse_series("the image", series)
        return _from_object(source, header_only)
    path = Path(source)
    row = _input_format(path)
    if row is DICOM:
        return modules.dicom.read(path, header_only, None if series is None else str(series).strip(), preferred)
    _refuse_series(source, series)
    reader = row.reader() if row else nifti_modules.reader  # nibabel may know it
    return reader.read(path, header_only)


def _refuse_series(name: object, series: int | str | None) -> None:
    if series is not None:
        raise OptionError(f"{name}: this is not DICOM, so it has no series. Leave out {option('series')}.")


def _from_object(source: object, header_only: bool) -> Image:
    if hasattr(source, "dataobj") and hasattr(source, "affine"):
        return nifti_modules.reader.from_object(source, header_only)
    if "SimpleITK" in sys.modules and isinstance(source, sys.modules["SimpleITK"].Image):
        return modules.itk.from_object(source)
    raise OptionError(
        f"an image must be a path, a nibabel image or a SimpleITK image; got {type(source).__name__}. "
        "Wrap an array as nibabel.Nifti1Image(array, affine)."
    )


def open_header(
    source: ImageLike | None, series: int | str | None = None, preferred: Collection[str] = ()
) -> Image | None:
    return None if source is None else open_image(source, header_only=True, series=series, preferred=preferred)


def is_folder(source: ImageLike | None) -> bool:
    """Or the DICOMDIR that stands for one."""
    return isinstance(source, str | os.PathLike) and (os.path.isdir(source) or Path(source).name.upper() == "DICOMDIR")  # noqa: PTH112


def is_dicom(path: Path) -> bool:
    return _input_format(path) is DICOM


def looks_like_image(path: Path) -> bool:
    return by_ending(FORMATS, path) is not None


def is_image(path: Path) -> bool:
    """Going by its name, or else by being a folder or a DICOM file."""
    return looks_like_image(path) or _input_format(path) is not None


def output_files(path: PathLike) -> list[Path]:
    """The files that saving an image as `path` makes, `path` last."""
    path = Path(path)
    members = output_format(path).members
    if members is None:
        return [path]
    return sorted(members(path), key=lambda file: file == path)


def stem_of(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() == ".gz" else path).stem


def check_output(path: PathLike, *, force: bool, image: Image | None = None) -> None:
    """With the `image`, also whether the format and the disk can hold it."""
    *companions, path = output_files(path)
    row = output_format(path)
    if row.is_chunked:
        check_folder(path, force=force, is_replaceable=holds_one_image)
        if image:
            zarr_modules.store.check(image, path)
        return
    _check_companions(path, companions)
    shrinks = MOST_GZIP_SHRINKS if row.is_compressed or path.suffix.lower() in GZIP_SUFFIXES else 1
    for file in (*companions, path):
        check_writable(file, force=force, size=image.total_bytes // shrinks if image else 0)


def _check_companions(output: Path, companions: list[Path]) -> None:
    """scan.xml keeps its voxels in scan.raw, and so may scan.mhd. `force` replaces only the output's own."""
    taken = [path for path in companions if os.path.lexists(path) and path not in input_files(output)]
    for other in namesakes(output.with_name(stem_of(output))) if taken else ():
        for path in taken:
            if not is_among(other, [output, *companions]) and is_among(path, input_files(other)):
                raise OutputExistsError(
                    f"{path}: it holds the voxels of {other}, and {output} would replace it. "
                    "Give the output another stem."
                )


def save_image(image: Image, path: PathLike, *, force: bool, threads: int = 1) -> None:
    writer = output_format(Path(path)).writer
    assert writer
    with _staged(image, Path(path), force) as staged:
        writer().write(image, staged, threads)


@contextmanager
def staged_regions(image: Image, path: Path, block: tuple[int, ...], *, force: bool) -> Iterator[Regions]:
    """An output that is written by blocks, with `image`'s header. It gets its name once the caller has filled it."""
    writer = output_format(path).block_writer
    assert writer
    with _staged(image, path, force) as staged:
        yield writer().create(image, staged.absolute(), block)


def _staged(image: Image, path: Path, force: bool) -> AbstractContextManager[Path]:
    check_output(path, force=force, image=image)
    if output_format(path).is_chunked:
        if (path / "labels").is_dir():
            warn(f"{path}: its labels stay as they are, and may not fit the new image. Resample or remove them.")
        return atomic_folder(path, force=force, is_replaceable=holds_one_image, members=image_members)
    return atomic_output(path, force=force, companions=output_files(path)[:-1])


def output_format(path: Path) -> ImageFormat:
    row = by_ending(FORMATS, path)
    if row and row.writer:
        return row
    known = ", ".join(ending for row in FORMATS if row.writer for ending in row.endings)
    raise FormatError(
        f"{path}: the name does not give an image format that can be written. End it in one of: {known}. "
        f"For a folder of DICOM slices, use resample {option('to', 'dicom')}."
    )


def _input_format(path: Path) -> ImageFormat | None:
    row = by_ending(FORMATS, path)
    with accessing(path):
        if path.is_dir():
            return ZARR if row is ZARR or any((path / name).is_file() for name in _ZARR_MARKS) else DICOM
        with path.open("rb") as file:
            start = file.read(MARK_ENDS)
    if not start:
        raise FormatError(f"{path}: the file is empty. Copy or export it again.")
    if row is None:
        return DICOM if starts_as_dicom(start) else None
    return None if row is ZARR else row
