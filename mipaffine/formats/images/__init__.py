"""Image files. A format is one module or package, and one row of `FORMATS`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from mipaffine._support.records import record
from mipaffine.formats.format import Format, OnFirstUse

if TYPE_CHECKING:
    import mipaffine.formats.images.dicom
    import mipaffine.formats.images.itk
    import mipaffine.formats.images.metaimage
    import mipaffine.formats.images.metaimage_data
    import mipaffine.formats.images.mgh
    import mipaffine.formats.images.minc
    import mipaffine.formats.images.mipav.reader
    import mipaffine.formats.images.mipav.writer
    import mipaffine.formats.images.mrtrix.file
    import mipaffine.formats.images.mrtrix.reader
    import mipaffine.formats.images.mrtrix.writer
    import mipaffine.formats.images.nifti.reader
    import mipaffine.formats.images.nifti.writer
    import mipaffine.formats.images.nrrd.file
    import mipaffine.formats.images.nrrd.reader
    import mipaffine.formats.images.nrrd.writer
    import mipaffine.formats.images.pictures.png
    import mipaffine.formats.images.pictures.reader
    import mipaffine.formats.images.pictures.tiff_writer
    import mipaffine.formats.images.zarr.store
    from mipaffine.formats.images.image import Image, Regions
    from mipaffine.geometry.mipav_frame import OpenedAs

    modules = mipaffine.formats.images
    mipav_modules = modules.mipav
    mrtrix_modules = modules.mrtrix
    nifti_modules = modules.nifti
    nrrd_modules = modules.nrrd
    picture_modules = modules.pictures
    zarr_modules = modules.zarr
else:
    modules = OnFirstUse(__name__)
    mipav_modules = OnFirstUse(f"{__name__}.mipav")
    mrtrix_modules = OnFirstUse(f"{__name__}.mrtrix")
    nifti_modules = OnFirstUse(f"{__name__}.nifti")
    nrrd_modules = OnFirstUse(f"{__name__}.nrrd")
    picture_modules = OnFirstUse(f"{__name__}.pictures")
    zarr_modules = OnFirstUse(f"{__name__}.zarr")


class Reader(Protocol):
    def read(self, path: Path, header_only: bool) -> Image:
        """The voxels follow on demand. With `header_only` the file need not hold them all."""


class Writer(Protocol):
    def write(self, image: Image, path: Path, threads: int) -> None:
        """`path` is in a staging folder, and has the output's name."""


class BlockWriter(Protocol):
    def create(self, image: Image, path: Path, block: tuple[int, ...]) -> Regions:
        """An output with `image`'s header, whose voxels are yet to be written in blocks of this shape."""


@record
class ImageFormat(Format[Reader, Writer]):
    block_writer: Callable[[], BlockWriter] | None = None
    members: Callable[[Path], tuple[Path, ...]] | None = None
    """Gives all the files that writing makes, for a format that has several."""
    data_files: Callable[[Path], Iterable[Path]] | None = None
    """Gives the files that an existing image consists of besides the one that is named, which may be among them."""
    streams: bool = False
    """Whether writing holds only one volume at a time."""
    is_chunked: bool = False
    """Whether it is a folder of chunks, made for images that do not fit in memory."""
    is_compressed: bool = False
    holds_oblique: bool = True
    holds_itk_fields: bool = False
    holds_gradients: bool = False
    holds_component_frame: bool = False
    """Whether it names the axes that a vector's or a tensor's components lie along."""
    mipav_opens_as: OpenedAs = "unknown"


_NII = ImageFormat(
    "NIfTI-1",
    (".nii",),
    lambda: nifti_modules.reader,
    lambda: nifti_modules.writer,
    block_writer=lambda: nifti_modules.writer,
    streams=True,
    mipav_opens_as="nifti",
)
NIFTI_PAIR = replace(
    _NII,
    endings=(".hdr", ".img", ".hdr.gz", ".img.gz"),
    block_writer=None,
    members=lambda path: nifti_modules.writer.pair_of(path),
    data_files=lambda path: nifti_modules.writer.pair_of(path),
    mipav_opens_as="analyze",
)
NIFTI = (_NII, replace(_NII, endings=(".nii.gz",), block_writer=None), NIFTI_PAIR)
MGH = ImageFormat(
    "MGH", (".mgz", ".mgh"), lambda: modules.mgh, lambda: modules.mgh, streams=True, mipav_opens_as="stored"
)
NRRD = ImageFormat(
    "NRRD",
    (".nrrd",),
    lambda: nrrd_modules.reader,
    lambda: nrrd_modules.writer,
    data_files=lambda path: nrrd_modules.file.data_files(path),
    is_compressed=True,
    holds_itk_fields=True,
    holds_gradients=True,
    holds_component_frame=True,
    mipav_opens_as="stored",
)
_MIF = ImageFormat(
    "MRtrix",
    (".mif", ".mif.gz"),
    lambda: mrtrix_modules.reader,
    lambda: mrtrix_modules.writer,
    data_files=lambda path: mrtrix_modules.file.data_files(path),
    streams=True,
    holds_gradients=True,
    mipav_opens_as="nifti",  # it could only have been given mrconvert's copy
)
MRTRIX = (_MIF, ImageFormat("MRtrix", (".mih",), _MIF.reader, data_files=_MIF.data_files, mipav_opens_as="nifti"))
METAIMAGE = ImageFormat(
    "MetaImage",
    (".mha",),
    lambda: modules.metaimage,
    lambda: modules.metaimage,
    data_files=lambda path: (file for file, _ in modules.metaimage_data.data_files(path)),
    holds_itk_fields=True,
    mipav_opens_as="stored",
)
MIPAV = ImageFormat(
    "MIPAV XML",
    (".xml",),
    lambda: mipav_modules.reader,
    lambda: mipav_modules.writer,
    members=lambda path: mipav_modules.reader.members(path),
    data_files=lambda path: mipav_modules.reader.data_files(path),
    mipav_opens_as="own",
)
PNG = ImageFormat("PNG", (".png",), lambda: picture_modules.reader, lambda: picture_modules.png)
TIFF = ImageFormat("TIFF", (".tif", ".tiff"), lambda: picture_modules.reader, lambda: picture_modules.tiff_writer)
DICOM = ImageFormat("DICOM", (".dcm",), lambda: modules.dicom, streams=True, mipav_opens_as="dicom")
ZARR = ImageFormat(
    "OME-Zarr",
    (".zarr",),
    lambda: zarr_modules.store,
    lambda: zarr_modules.store,
    block_writer=lambda: zarr_modules.store,
    streams=True,
    is_chunked=True,
    holds_oblique=False,
)
FORMATS = (
    *NIFTI,
    MGH,
    NRRD,
    replace(NRRD, endings=(".nhdr",), writer=None),
    *MRTRIX,
    METAIMAGE,
    replace(METAIMAGE, endings=(".mhd",), writer=None),
    ImageFormat("MINC", (".mnc", ".mnc.gz"), lambda: modules.minc),
    MIPAV,
    PNG,
    TIFF,
    DICOM,
    ZARR,
)
