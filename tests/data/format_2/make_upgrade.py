"""Wrote upgrade/ here and in format_1. Run it in each, with that release installed and tests/ on the path."""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from mipav_inputs import BY_AXIS_NAMES, CONTOUR, LINE, VOXEL_PUSH, WRITTEN_BY, sample

import mipaffine as ma


def main(release):
    Path("upgrade").mkdir()
    scratch = Path(tempfile.mkdtemp())
    for name in WRITTEN_BY[release]:
        image, affine = sample(name, scratch)
        if name == "registered.xml":  # where 0.2 took it to lie
            affine = BY_AXIS_NAMES
        stem = f"upgrade/{name.partition('.')[0]}"
        ma.save_transform(affine @ VOXEL_PUSH @ np.linalg.inv(affine), f"{stem}.mtx", "mipav", image, image)
        contour = ma.Voi([ma.Curve(nib.affines.apply_affine(affine, CONTOUR))], "lesion")
        ma.save_voi(contour, f"{stem}.xml", image)
        ma.save_voi(contour, f"{stem}.voi", image)
        ma.save_voi(ma.Voi([ma.Curve(nib.affines.apply_affine(affine, LINE), "polyline")]), f"{stem}_line.xml", image)


if __name__ == "__main__":
    main(sys.argv[1])
