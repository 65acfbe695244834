"""A CT series from its folder to .nii, against dcm2niix and a SimpleITK script."""

import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
import pydicom

from benchmarks.harness import FILE_TO_FILE, MIPAFFINE, OURS, compared, print_comparison, race, require_same, writing

_SLICES = 300
_SIMPLEITK_SCRIPT = """
import sys, SimpleITK as sitk
sitk.WriteImage(sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(sys.argv[1])), sys.argv[2])
"""


def write_ct(folder: Path, count: int) -> None:
    """512 x 512 slices of 12 bits, under the header of a real scanner that pydicom ships."""
    folder.mkdir()
    dataset = pydicom.dcmread(Path(pydicom.__file__).parent / "data" / "test_files" / "CT_small.dcm")
    dataset.update({"Rows": 512, "Columns": 512, "BitsStored": 12, "HighBit": 11, "PixelRepresentation": 0})
    del dataset.PixelPaddingValue
    plane = np.random.default_rng(0).integers(0, 4096, (512, 512), np.uint16)
    for index in range(count):
        dataset.update({"InstanceNumber": index + 1, "ImagePositionPatient": [-158, -179, 1.25 * index]})
        dataset.SOPInstanceUID, dataset.PixelData = f"2.25.{index + 1}", np.roll(plane, index).tobytes()
        dataset.save_as(folder / f"{index}.dcm", enforce_file_format=True)


def our_command(folder: Path, count: int) -> list[object]:
    """Writes its input too."""
    write_ct(folder / "ct", count)
    return [*MIPAFFINE, "resample", folder / "ct", folder / "ours.nii"]


def run(folder: Path) -> None:
    source = folder / "ct"
    entrants = {
        OURS: writing(folder / "ours.nii", *our_command(folder, _SLICES)),
        "SimpleITK": writing(folder / "itk.nii", sys.executable, "-c", _SIMPLEITK_SCRIPT, source, folder / "itk.nii"),
    }
    if shutil.which("dcm2niix"):
        flags = ["-z", "n", "-b", "n", "-f", "dcm2niix", "-o", folder]
        entrants["dcm2niix"] = writing(folder / "dcm2niix.nii", "dcm2niix", *flags, source)
    seconds = race(entrants, rounds=7, seconds=6, check=_require_same_values)
    print_comparison("DICOM", compared(f"{_SLICES} CT slices to .nii", FILE_TO_FILE, seconds))


def _require_same_values(name: str, *paths: Path) -> None:
    """dcm2niix stores the rows in the opposite order."""
    ours, theirs = (nibabel.as_closest_canonical(nibabel.load(path).slicer[:, :, ::10]).get_fdata() for path in paths)
    require_same(name, ours, theirs, 0)
