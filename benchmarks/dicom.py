"""A CT series from its folder to .nii, against a SimpleITK script."""

import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
import pydicom

from benchmarks.harness import MIPAFFINE, OURS, print_table, process, race, require_same, times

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


def run(folder: Path) -> None:
    source, ours, theirs = folder / "ct", folder / "ours.nii", folder / "theirs.nii"

    def fresh(output: Path, *command: object) -> object:
        output.unlink(missing_ok=True)
        return process(*command)()

    def row(count: int) -> list[object]:
        write_ct(source, count)
        seconds = race(
            {
                OURS: lambda: fresh(ours, *MIPAFFINE, "resample", source, ours),
                "SimpleITK": lambda: fresh(theirs, sys.executable, "-c", _SIMPLEITK_SCRIPT, source, theirs),
            }
        )
        require_same("SimpleITK", *(nibabel.load(path).dataobj[:, :, ::10] for path in (ours, theirs)), 0)
        shutil.rmtree(source)
        return [f"512 x 512 x {count}", *seconds.values(), times(seconds["SimpleITK"] / seconds[OURS])]

    print_table("A DICOM series to .nii, seconds", ["series", OURS, "SimpleITK", "ratio"], map(row, (300, 3000)))
