"""Write the synthetic images in this folder: `python test_images/make.py [FOLDER]`.

The head is a set of ellipsoids in world RAS mm, so every image samples the same object on its own grid.
It is asymmetric on purpose: the nose is anterior, the bright marker is on the subject's LEFT, and the
right ventricle is the larger one.
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

SEED = 7
# label, intensity, centre, radii; later parts cover earlier ones
PARTS = [
    (1, 300, (0, 0, 0), (68, 86, 72)),  # scalp
    (1, 300, (0, 86, -22), (10, 18, 16)),  # nose
    (2, 600, (0, -2, 8), (58, 74, 55)),  # cortex
    (3, 850, (0, -2, 10), (46, 60, 42)),  # white matter
    (4, 120, (14, 0, 12), (9, 28, 12)),  # right ventricle
    (5, 120, (-12, 0, 12), (5, 20, 8)),  # left ventricle
    (6, 700, (0, -22, -48), (13, 13, 22)),  # brain stem
    (7, 1200, (-36, 28, 26), (9, 9, 9)),  # marker
]


def grid(shape, spacing, angles=(0, 0, 0), center=(0, 6, 0)):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing
    affine[:3, 3] = center - affine[:3, :3] @ ((np.array(shape) - 1) / 2)
    return shape, affine


def scan(shape, affine, rng, shift=(0, 0, 0)):
    """Intensities, with soft edges and noise inside the head, and labels."""
    world = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)) - shift
    values, labels = np.zeros(shape), np.zeros(shape, np.uint8)
    for label, intensity, center, radii in PARTS:
        depth_mm = (1 - np.linalg.norm((world - center) / radii, axis=-1)) * min(radii)
        cover = np.clip(0.5 + depth_mm / 4, 0, 1)
        values += cover * (intensity - values)
        labels[depth_mm > 0] = label
    return np.rint(values * (1 + 0.01 * rng.standard_normal(shape))).astype(np.int16), labels


def save(path, data, affine, tr=None, intent="none"):
    image = nibabel.Nifti1Image(data, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_intent(intent)
    image.header["descrip"] = b"synthetic head phantom"
    if tr:
        image.header["pixdim"][4] = tr
    nibabel.save(image, path)


def main(folder):
    rng = np.random.default_rng(SEED)
    shape, affine = grid((80, 104, 84), (2, 2, 2))
    values, labels = scan(shape, affine, rng)
    save(folder / "head.nii.gz", values, affine)
    save(folder / "head_labels.nii.gz", labels, affine, intent="label")

    shape, affine = grid((96, 96, 40), (-1.8, 2.2, 4.5), angles=(14, -8, 10))
    save(folder / "head_oblique.nii.gz", scan(shape, affine, rng)[0], affine)

    shape, affine = grid((160, 170, 1), (1, 1.25, 1), center=(0, 6, 22))
    save(folder / "slice.nii.gz", scan(shape, affine, rng)[0][:, :, 0], affine)

    shape, affine = grid((40, 52, 34), (4, 4, 5))
    volumes = [scan(shape, affine, rng, shift=(0.8 * t, -0.5 * t, 0.3 * t))[0] for t in range(5)]
    save(folder / "series.nii.gz", np.stack(volumes, axis=-1), affine, tr=2.2)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
