"""Image files. A format is one module and one row of `FORMATS`."""

from typing import NamedTuple


class ImageFormat(NamedTuple):
    """Functions are named as `module.function`, not imported, because nibabel and SimpleITK are slow to load."""

    name: str
    endings: tuple[str, ...]
    read: str
    """`(path, header_only)` gives an `Image`."""
    write: str | None = None
    """`(image, path, threads)`."""
    streams: bool = False
    """Whether writing holds only one volume at a time."""
    create: str | None = None
    """`(image, staged, path, block)` gives the `Regions` of an empty output, for a format that is written by blocks."""
    members: str | None = None
    """`(path)` gives all the files, for a format that has several."""
    holds_oblique: bool = True
    holds_itk_fields: bool = False


NIBABEL_READER = "nifti.reader.read"

NIFTI = (
    ImageFormat("NIfTI-1", (".nii",), NIBABEL_READER, "nifti.writer.write_nifti", True, "nifti.writer.create_nifti"),
    ImageFormat("NIfTI-1", (".nii.gz",), NIBABEL_READER, "nifti.writer.write_nifti", True),
    ImageFormat(
        "NIfTI-1",
        (".hdr", ".img", ".hdr.gz", ".img.gz"),
        NIBABEL_READER,
        "nifti.writer.write_pair",
        True,
        members="nifti.writer.pair_of",
    ),
)
ZARR = ImageFormat(
    "OME-Zarr", (".zarr",), "zarr.store.read", streams=True, create="zarr.store.create", holds_oblique=False
)
DICOM = ImageFormat("DICOM", (".dcm",), "dicom.read")
FORMATS = (
    *NIFTI,
    ImageFormat("MGH", (".mgz", ".mgh"), "mgh.read", "mgh.write", True),
    ImageFormat("NRRD", (".nrrd",), "nrrd.reader.read", "nrrd.writer.write", holds_itk_fields=True),
    ImageFormat("NRRD", (".nhdr",), "nrrd.reader.read"),
    ImageFormat("MetaImage", (".mha",), "metaimage.read", "metaimage.write", holds_itk_fields=True),
    ImageFormat("MetaImage", (".mhd",), "metaimage.read"),
    ImageFormat("MINC", (".mnc", ".mnc.gz"), "minc.read"),
    ImageFormat("MIPAV XML", (".xml",), "mipav.reader.read", "mipav.writer.write", members="mipav.reader.members"),
    ImageFormat("PNG", (".png",), "bitmap.read", "bitmap.write"),
    ImageFormat("TIFF", (".tif", ".tiff"), "bitmap.read", "bitmap.write"),
    DICOM,
    ZARR,
)
