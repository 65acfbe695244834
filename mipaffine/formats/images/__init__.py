"""Image files. A format is one module and one row of `FORMATS`."""

from typing import NamedTuple


class ImageFormat(NamedTuple):
    """Functions are named as `module.function`, not imported, because nibabel and SimpleITK are slow to load."""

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


NIBABEL_READER = "nibabel_reader.read"

NIFTI = (
    ImageFormat((".nii",), NIBABEL_READER, "nibabel_writer.write_nifti", True, create="nibabel_writer.create_nifti"),
    ImageFormat((".nii.gz",), NIBABEL_READER, "nibabel_writer.write_nifti", True),
    ImageFormat(
        (".hdr", ".img", ".hdr.gz", ".img.gz"),
        NIBABEL_READER,
        "nibabel_writer.write_pair",
        True,
        members="nibabel_writer.pair_of",
    ),
)
ZARR = ImageFormat((".zarr",), "zarr_store.read", streams=True, create="zarr_store.create")
DICOM = ImageFormat((".dcm",), "dicom.read")
FORMATS = (
    *NIFTI,
    ImageFormat((".mgz", ".mgh"), NIBABEL_READER, "nibabel_writer.write_mgh"),
    ImageFormat((".nrrd", ".mha"), "itk.read", "itk.write"),
    ImageFormat((".nhdr", ".mhd"), "itk.read"),
    DICOM,
    ZARR,
)
