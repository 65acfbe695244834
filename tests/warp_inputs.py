"""Small warps with known answers."""

import struct

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from dicom_inputs import FRAME, OTHER_FRAME, decimals, instance, item, reference
from helpers import ROOT, nifti, oblique_affine, saved, world_of
from pydicom import uid

WARPS = ROOT / "tests" / "data" / "warps"
MORE_WARPS = ROOT / "tests" / "data" / "more_warps"
LPS = np.array([-1, -1, 1])
SYN = [f"itk:{WARPS}/ants/0GenericAffine.mat", f"itk:{WARPS}/ants/1Warp.nii.gz"]
MOVING, FIXED = WARPS / "moving.nii.gz", WARPS / "fixed.nii.gz"


def centred(shape, spacing=(1.5, -1.2, 2), angles=(12, -20, 31)):
    affine = oblique_affine(spacing, angles, (0, 0, 0))
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return nifti(np.zeros(shape, "f4"), affine)


def waves(points):
    return points + 2 * np.sin(points[..., [1, 2, 0]] / 9 + (0, 1, 2))


def itk_field(path, pull=waves, grid=None):
    grid = centred((20, 22, 18), (3, 3, 3.5), (5, 8, -14)) if grid is None else grid
    image = nifti(((pull(world_of(grid)) - world_of(grid)) * LPS)[:, :, :, None].astype("f4"), grid.affine)
    image.header.set_intent("vector")
    return saved(image, path)


def by_itk(path):
    return sitk.DisplacementFieldTransform(sitk.ReadImage(str(path), sitk.sitkVectorFloat64))


def pulled_by(transform, points):
    return np.array([transform.TransformPoint(point) for point in (np.reshape(points, (-1, 3)) * LPS).tolist()]) * LPS


def pulled_by_syn(points):
    affine = sitk.ReadTransform(str(WARPS / "ants" / "0GenericAffine.mat"))
    return pulled_by(sitk.CompositeTransform([affine, by_itk(WARPS / "ants" / "1Warp.nii.gz")]), points)


def with_header(source, path, **fields):
    image = nib.load(source)
    for name, value in fields.items():
        image.header[name] = value
    return saved(image, path)


# An affine in the form of a field, so that every answer is known exactly.
PULL = nib.affines.from_matvec(np.array([[1.04, 0.05, 0], [-0.03, 0.97, 0.04], [0.02, 0, 1.02]]), (3, -4, 2))
SUBJECT = centred((22, 24, 20), (4, 3.5, 4.5), (9, -6, 12))
TEMPLATE = nifti(np.zeros((12, 14, 16), "f4"), oblique_affine((-2, 2.5, 1.5), (4, 7, -10), (14, -22, -7)))
HERE = world_of(TEMPLATE)
SOURCES = nib.affines.apply_affine(PULL, HERE)


def pulled(warp, points=HERE):
    return warp.inv().apply(points)


def vector_image(path, values, affine=TEMPLATE.affine, **header):
    image = nifti(np.asarray(values, "f4"), affine)
    for name, value in header.items():
        image.header[name] = value
    return saved(image, path)


def scaled_voxels(image, points):
    """FSL's frame, whose first axis is reversed on a right-handed grid."""
    indices = nib.affines.apply_affine(np.linalg.inv(image.affine), points)
    if np.linalg.det(image.affine) > 0:
        indices[..., 0] = image.shape[0] - 1 - indices[..., 0]
    return indices * nib.affines.voxel_sizes(image.affine)


def itk_text(path, *blocks):
    """Each block is a class's name, its parameters and its fixed parameters."""
    lines = ["#Insight Transform File V1.0"]
    for name, parameters, fixed in blocks:
        lines.append(f"Transform: {name}_double_3_3")
        for key, numbers in (("Parameters", parameters), ("FixedParameters", fixed)):
            lines.append(f"{key}: {' '.join(map(str, np.ravel(numbers)))}")
    path.write_text("\n".join(lines) + "\n")
    return path


def freesurfer_warp(values, kind, intent=3, spacing=1):
    """The bytes of an .mgh from SUBJECT to a grid like TEMPLATE's."""

    def geometry(shape, affine):
        sizes = nib.affines.voxel_sizes(affine)
        centre = nib.affines.apply_affine(affine, np.array(shape) / 2)
        return np.concatenate([sizes, (affine[:3, :3] / sizes).T.ravel(), centre]).astype(">f4").tobytes()

    grids = (SUBJECT.shape, SUBJECT.affine), (values.shape[:3], TEMPLATE.affine)
    header = struct.pack(">7ih", intent << 8 | 1, *values.shape, 3, 1, 1) + geometry(*grids[1])
    records = (struct.pack(">4i", 1, *shape) + geometry(shape, affine) + bytes(512) for shape, affine in grids)
    tags = struct.pack(">i", 10) + b"".join(records) + struct.pack(">iq2if", 13, 12, kind, spacing, 0)
    return header.ljust(284, b"\0") + values.astype(">f4").tobytes(order="F") + bytes(20) + tags


def afni_head(shape, **changes):
    """The text of a .HEAD for three float volumes, whose voxel axes run along LPS's y, -z and x."""
    attributes = {
        "TYPESTRING": "3DIM_HEAD_FUNC",
        "SCENE_DATA": [2, 11, 1],
        "ORIENT_SPECIFIC": [3, 5, 0],
        "ORIGIN": [-9.0, 12.0, -7.0],
        "DELTA": [2.0, -3.0, 2.5],
        "IJK_TO_DICOM_REAL": [0.0, 0, 2.5, -7, 2, 0, 0, -9, 0, -3, 0, 12],
        "DATASET_RANK": [3, 3],
        "DATASET_DIMENSIONS": list(shape),
        "BRICK_TYPES": [3, 3, 3],
        "BRICK_FLOAT_FACS": [0.0, 0.0, 0.0],
        "BYTEORDER_STRING": "LSB_FIRST",
        "TEMPLATE_SPACE": "MNI",
    }
    text = ""
    for name, value in (attributes | changes).items():
        if isinstance(value, str):
            text += f"\ntype = string-attribute\nname = {name}\ncount = {len(value) + 1}\n'{value}~\n"
        else:
            kind = "float" if isinstance(value[0], float) else "integer"
            text += f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(value)}\n{' '.join(map(str, value))}\n"
    return text


def deformable_registration(vectors, affine, before=None, after=None, source=OTHER_FRAME, images=()):
    """From `source` into FRAME. All is in LPS."""
    spacing = nib.affines.voxel_sizes(affine)
    grid = item(
        GridDimensions=list(vectors.shape[:3]),
        GridResolution=spacing.tolist(),
        ImageOrientationPatient=decimals((affine[:3, :2] / spacing[:2]).T),
        ImagePositionPatient=decimals(affine[:3, 3]),
        VectorGridData=vectors.transpose(2, 1, 0, 3).astype("<f4").tobytes(),
    )
    entry = item(SourceFrameOfReferenceUID=source, DeformableRegistrationGridSequence=[grid])
    entry.ReferencedImageSequence = list(map(reference, images))
    for side, matrix in (("Pre", before), ("Post", after)):
        if matrix is not None:
            step = item(FrameOfReferenceTransformationMatrix=decimals(matrix))
            setattr(entry, f"{side}DeformationMatrixRegistrationSequence", [step])
    entries = [item(SourceFrameOfReferenceUID=FRAME), entry]
    return instance(uid.DeformableSpatialRegistrationStorage, "REG", 60, DeformableRegistrationSequence=entries)
