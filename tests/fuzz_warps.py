"""The target `warps` of fuzz.py."""

import nibabel
import numpy as np
from warp_inputs import WARPS, centred

import mipaffine as ma
from mipaffine.formats.warps import READ
from mipaffine.jobs.files.info import describe

ENDINGS = [".nii", ".txt"]
PREFIXES = ["", "inv:", *(f"{name}:" for name in READ), "inv:fsl:", "inv:mrtrix:"]


def seeds(target, folder):
    files = [b"\1" + (WARPS / "itk" / "bspline.tfm").read_bytes()]
    lines = (WARPS / "elastix" / "TransformParameters.1.txt").read_text().splitlines()
    kept = [line for line in lines if not any(word in line for word in ("TransformParameters", "GridSize"))]
    files.append("\n".join(["\1(GridSize 4 4 4)", f"(TransformParameters{' 1 -2 3' * 64})", *kept]).encode())
    for path in WARPS.glob("[afimns]*/*.nii*"):
        image = nibabel.load(path)
        small = nibabel.Nifti1Image(np.asarray(image.dataobj)[:4, :4, :4], None, image.header)
        prefix = PREFIXES.index(f"{path.parent.name.replace('ants', 'itk')}:")
        files.append(bytes([2 * prefix]) + small.to_bytes())
    return files


def attempt(target, folder, choice, data):
    path, image = folder / f"case{ENDINGS[choice % 2]}", centred((4, 5, 3))
    path.write_bytes(data)
    step = PREFIXES[choice // 2 % len(PREFIXES)] + str(path)
    ma.resample(image, step, like=image)
    ma.load_warp(step, None, image, image).apply([[1, 2, 3]])
    describe(path)
