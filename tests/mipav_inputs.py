"""One image of each kind for which MIPAV's frame has a rule of its own, and things to put on it."""

from pathlib import Path
from typing import NamedTuple

import dicom_inputs
import nibabel as nib
import numpy as np
import SimpleITK as sitk
from helpers import LPS, nifti, noise, oblique_affine, saved

SHAPE = (8, 7, 6)
DATA = noise(SHAPE, np.int16)
# In RAS. Its second axis points anterior, so that MIPAV would reverse it in a NIfTI file.
FORWARD = oblique_affine((1.5, 2, 3), (8, -11, 14), (20, -35, 200))
# The planes are 2.4 mm apart, and the table steps by 3.
TILTED = FORWARD @ [[1, 0, 0, 0], [0, 1, 0.9, 0], [0, 0, 0.8, 0], [0, 0, 0, 1]]
SHUFFLE = [2, 0, 1, 5, 3, 4]
# A registration's result: the reference was sagittal, and the moving image axial.
REGISTERED = LPS @ [[0, 0, -3, 40], [1.5, 0, 0, -20], [0, -2, 0, 35], [0, 0, 0, 1]]
BY_AXIS_NAMES = LPS @ [[-1.5, 0, 0, -20], [0, 2, 0, 35], [0, 0, -3, 40], [0, 0, 0, 1]]

# In voxels.
CONTOUR = np.array([[1.5, 1, 1], [5, 1.25, 1], [4, 4.5, 1]])
LINE = np.array([[1, 2, 0.5], [3.5, 1, 2], [6, 4, 4.25]])
VOXEL_PUSH = np.array([[1, 0.1, -0.05, 0.5], [-0.15, 0.9, 0.2, 1], [0.02, 0.1, 1.1, -0.75], [0, 0, 0, 1]])


class Sample(NamedTuple):
    path: Path
    affine: np.ndarray
    """From voxels to RAS mm."""


def enhanced(path, order, *, shared=False, affine=FORWARD):
    """`order` lists the slice of each frame. Unless `shared`, each frame states its orientation."""
    dataset = dicom_inputs.enhanced(DATA, LPS @ affine, [(k, 0) for k in order])
    if not shared:
        groups = dataset.SharedFunctionalGroupsSequence[0]
        for frame in dataset.PerFrameFunctionalGroupsSequence:
            frame.PlaneOrientationSequence = groups.PlaneOrientationSequence
        del groups.PlaneOrientationSequence
    return Sample(dicom_inputs.save(dataset, path), affine)


def classic(path, affine):
    return Sample(dicom_inputs.save(dicom_inputs.series(DATA, LPS @ affine), path), affine)


def through_itk(path):
    image = sitk.GetImageFromArray(DATA.T)
    lps = LPS @ FORWARD
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((lps[:3, :3] / spacing).ravel().tolist())
    image.SetOrigin(lps[:3, 3].tolist())
    sitk.WriteImage(image, str(path))
    return Sample(path, FORWARD)


def registered(path, label="Scanner Anatomical", matrix=None):
    """With the reference's matrix and origins, and the moving image's axis names."""
    if matrix is None:
        matrix = nib.affines.from_matvec((LPS @ REGISTERED)[:3, :3] / (1.5, 2, 3))
    elements = {
        "Data-type": ["Short"],
        "Endianess": ["Little"],
        "Extents": SHAPE,
        "Resolutions": ["".join(f"<Resolution>{step}</Resolution>" for step in (1.5, 2.0, 3.0))],
        "Units": ["Millimeters"] * 3,
        "Compression": ["none"],
        "Subject-axis-orientation": ["Left to Right", "Anterior to Posterior", "Superior to Inferior"],
        "Origin": [-20, 35, 40],
        "Matrix": [f"<Transform-ID>{label}</Transform-ID>" + "".join(f"<Data>{n}</Data>" for n in matrix.flat)],
    }
    body = "".join(f"<{tag}>{value}</{tag}>\n" for tag, values in elements.items() for value in values)
    path.write_text(f'<image nDimensions="3"><Dataset-attributes>\n{body}</Dataset-attributes></image>\n')
    path.with_suffix(".raw").write_bytes(DATA.astype("<i2").tobytes("F"))
    return Sample(path, REGISTERED)


def odd_nifti(path):
    """Each was a plain .nii in millimetres to 0.1."""
    image = nifti(DATA, FORWARD)
    affine = FORWARD
    if path.name == "microns.nii":
        image = nifti(DATA, np.diag([1e3, 1e3, 1e3, 1]) @ FORWARD)
        image.header.set_xyzt_units("micron")
    elif path.name == "pixdim.nii":
        image.header["pixdim"][1:4] = (1, 3, 2)
    elif path.name == "qform.nii":
        image.set_qform(FORWARD @ np.diag([-1, -1, 1, 1]), 1, update_affine=False)
    elif path.name == "unoriented.nii":
        image = nib.Nifti1Image(DATA, None)
        image.header.set_zooms((1.5, 2, 3))
        affine = image.header.get_best_affine()
    elif path.name == "pair.hdr":
        affine = FORWARD @ np.diag([1, -1, 1, 1])
        image = nib.Nifti1Pair(DATA, affine)
    return Sample(saved(image, path), affine)


CHANGED_SINCE_0_2 = {
    "reversed.dcm": lambda path: enhanced(path, range(5, -1, -1)),
    "shared.dcm": lambda path: enhanced(path, range(6), shared=True),
    "shuffled.dcm": lambda path: enhanced(path, SHUFFLE),
    "tilted": lambda path: classic(path, TILTED),
    "registered.xml": registered,
    "mgh.mgz": lambda path: Sample(saved(nib.MGHImage(DATA, FORWARD), path), FORWARD),
    "nrrd.nrrd": through_itk,
    "metaimage.mha": through_itk,
}
CHANGED_IN_0_2 = {
    "series": lambda path: classic(path, FORWARD),
    **dict.fromkeys(("microns.nii", "pixdim.nii", "qform.nii", "unoriented.nii", "pair.hdr"), odd_nifti),
}
KINDS = CHANGED_SINCE_0_2 | CHANGED_IN_0_2 | {"plain.nii": odd_nifti}
WRITTEN_BY = {
    "0.1": [name for name in KINDS if name not in ("registered.xml", "shuffled.dcm")],  # it could read neither
    "0.2": list(CHANGED_SINCE_0_2),
}


def sample(name, folder):
    return KINDS[name](folder / name)
