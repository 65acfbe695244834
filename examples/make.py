"""Write the example study into the working folder: `python make.py`. Needs the `test` extra, and elastix.

Every image shows the head of test_images/make.py. The transforms between them are known, not estimated.
"""

import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk
from scipy.spatial import ConvexHull

import mipaffine as ma

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))
import dicom_inputs as dicom  # noqa: E402

PHANTOM = runpy.run_path(str(ROOT / "test_images" / "make.py"))
grid, save = PHANTOM["grid"], PHANTOM["save"]
FIXED_GRID = grid((80, 104, 84), (2, 2, 2))
FLIP = np.diag([-1.0, -1, 1, 1])  # between RAS and LPS

TO_FIXED = ma.TransMatrix.from_params((4, -6, 3), (7, -5, 12), zoom=(1.04, 0.97, 1))
TO_TEMPLATE = ma.TransMatrix.from_params((0, -8, 4), (-9, 0, 0), zoom=(1.05, 1.05, 1.05))
BOLD_TO_FIXED = ma.TransMatrix.from_params((2, 3, -4), (-6, 2, 3))
MOTION = ma.TransformSeries(
    ma.TransMatrix.from_params((0.8 * t, -0.5 * t, 0.3 * t), (t / 2, 0, -t)) for t in range(-2, 3)
)
MR_TO_CT = ma.TransMatrix.from_params((-5, 8, 2), (4, 0, -10))


def displacement(points):
    """From a point of the fixed image to the same anatomy in the affinely aligned one. It compresses well."""
    _, y, z = np.moveaxis(points, -1, 0)
    return 4 * np.stack([np.sin(y / 30), np.sin(y / 35) * np.cos(z / 40), np.sin(z / 30 + y / 50)], axis=-1)


def moving_to_fixed(points):
    aligned = found = TO_FIXED.apply(points)
    for _ in range(12):
        found = aligned - displacement(found)
    return found


def centres(shape, affine):
    return nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def scanned(shape, affine, to_head):
    world = centres(shape, affine)
    return PHANTOM["scan"](shape, affine, np.random.default_rng(0), shift=world - to_head(world))


def itk_field(shape, affine, scale=1.0):
    vectors = (scale * displacement(centres(shape, affine)) * (-1, -1, 1)).astype(np.float32)
    field = sitk.GetImageFromArray(vectors.transpose(2, 1, 0, 3), isVector=True)
    field.SetOrigin((FLIP @ affine)[:3, 3])
    field.SetSpacing(np.diag(affine)[:3])
    field.SetDirection(FLIP[:3, :3].ravel())
    return field


def write_images():
    shutil.copy(ROOT / "test_images" / "head.nii.gz", "fixed.nii.gz")
    shutil.copy(ROOT / "test_images" / "head_labels.nii.gz", "atlas.nii.gz")
    shape, affine = grid((96, 100, 44), (-1.8, 2.2, 4), angles=(14, -8, 10))
    save("moving.nii.gz", scanned(shape, affine, moving_to_fixed)[0], affine)
    shape, affine = grid((44, 56, 46), (4, 4, 4), center=(0, 0, 2))
    save("template.nii.gz", scanned(shape, affine, TO_TEMPLATE.inv().apply)[0], affine)
    shape, affine = grid((40, 52, 34), (-4, 4, 5))
    volumes = [scanned(shape, affine, (BOLD_TO_FIXED @ step).apply)[0] for step in MOTION]
    save("bold.nii.gz", np.stack(volumes, axis=-1), affine, tr=2.2)
    plane = nibabel.load("fixed.nii.gz").dataobj[:, ::-1, 52].T
    sitk.WriteImage(sitk.GetImageFromArray((plane // 5).astype(np.uint8)), "slice.png")


def write_matrices():
    named = {"flirt.mat": "fsl", "0GenericAffine.mat": "itk", "TransformParameters.0.txt": "elastix"}
    named |= {"mrtrix.txt": "mrtrix", "aladin.txt": "niftyreg"}
    for name, format in (named | dict.fromkeys(["afni.aff12.1D", "reg.lta", "reg.xfm", "moving_To_fixed.mtx"])).items():
        ma.save_transform(TO_FIXED, name, format, "moving.nii.gz", "fixed.nii.gz")
    ma.save_transform(TO_TEMPLATE, "to_template.xfm")
    ma.save_transform(BOLD_TO_FIXED, "bold_to_fixed.lta", None, "bold.nii.gz", "fixed.nii.gz")
    ma.save_transform(BOLD_TO_FIXED, "coreg_xfm.txt", "itk")
    ma.save_transform(MOTION, "bold_mcf.mat", "fsl", "bold.nii.gz", "bold.nii.gz")
    ma.save_transform(MOTION, "hmc_xfm.txt", "itk")


def write_warps():
    sitk.WriteImage(itk_field(*FIXED_GRID), "1Warp.nii.gz")
    convert = "warp convert fnirt.nii.gz -t 1Warp.nii.gz --moving fixed.nii.gz --to fsl"
    subprocess.run([sys.executable, "-m", "mipaffine", *convert.split()], check=True)
    slight = sitk.Cast(itk_field(*grid((12, 15, 13), (16, 16, 16)), 0.2), sitk.sitkVectorFloat64)
    stages = [ma.to_sitk(TO_TEMPLATE), sitk.DisplacementFieldTransform(slight)]
    sitk.WriteTransform(sitk.CompositeTransform(stages), "T1w_to_MNI_xfm.h5")

    settings = {
        "Registration": '"MultiResolutionRegistration"',
        "Transform": '"BSplineTransform"',
        "Metric": '"AdvancedMeanSquares"',
        "Optimizer": '"AdaptiveStochasticGradientDescent"',
        "ImageSampler": '"RandomCoordinate"',
        "NewSamplesEveryIteration": '"true"',
        "HowToCombineTransforms": '"Compose"',
        "UseDirectionCosines": '"true"',
        "WriteResultImage": '"false"',
        "NumberOfResolutions": 2,
        "FinalGridSpacingInPhysicalUnits": 40,
    }
    with tempfile.TemporaryDirectory() as folder:
        (parameters := Path(folder, "p.txt")).write_text("".join(f"({k} {v})\n" for k, v in settings.items()))
        register = "elastix -f fixed.nii.gz -m moving.nii.gz -t0 TransformParameters.0.txt"
        subprocess.run([*register.split(), "-p", parameters, "-out", folder], check=True, capture_output=True)
        shutil.copy(Path(folder, "TransformParameters.0.txt"), "TransformParameters.1.txt")


def write_shapes():
    rng = np.random.default_rng(0)
    landmarks = ma.Voi([ma.Curve(rng.normal(0, 20, (6, 3)).round(1), "point")])
    ma.save_voi(landmarks, "moving.fcsv")
    ma.save_voi(landmarks.transform(TO_FIXED), "fixed.fcsv")

    midline = {"AC": (0, 0, 0), "PC": (0, -26, 0), "midline": (0, -10, 50)}
    on_mr = MR_TO_CT.inv().apply(list(midline.values()))
    ma.save_voi(ma.Voi([ma.Curve(on_mr, "point", {"label": list(midline)})]), "acpc.fcsv")
    Path("peaks.csv").write_text("name,x,y,z\nmarker,-36,28,26\nbrainstem,0,-22,-48\n")

    sphere = rng.normal(size=(300, 3))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    triangles = ConvexHull(sphere).simplices
    inward = np.linalg.det(sphere[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    vertices = TO_FIXED.inv().apply(sphere * (23, 55, 38) + (-23, -2, 10))
    arrays = {"pointset": vertices.astype(np.float32), "triangle": triangles.astype(np.int32)}
    parts = [nibabel.gifti.GiftiDataArray(array, intent) for intent, array in arrays.items()]
    nibabel.save(nibabel.GiftiImage(darrays=parts), "lh.white.gii")

    angles = np.linspace(0, np.pi, 30)
    arcs = [np.column_stack([1.5 * r * np.cos(angles), r * np.sin(angles), 0 * angles]) for r in range(18, 34)]
    nibabel.streamlines.save(nibabel.streamlines.Tractogram(arcs, affine_to_rasmm=np.eye(4)), "tracks.tck")


def write_diffusion():
    """An oval ring of fibres. On this left-handed grid, FSL's frame is the voxel axes."""
    shape, affine = grid((64, 64, 3), (-2, 2, 2), center=(0, 0, 0))
    x, y, z = np.moveaxis(centres(shape, affine), -1, 0)
    along = np.stack([1.5 * y, x / 1.5, 0 * z], axis=-1)
    along *= (abs(np.hypot(x / 1.5, y) - 26) < 8)[..., None] / np.linalg.norm(along, axis=-1, keepdims=True)
    tensors = 1.4e-3 * along[..., :, None] * along[..., None, :] + 3e-4 * np.eye(3)
    save("tensor.nii.gz", tensors[..., *np.triu_indices(3)].astype(np.float32), affine)

    directions = np.random.default_rng(1).normal(size=(13, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[0] = 0
    signal = 1000 * np.exp(-1000 * np.einsum("ni,...ij,nj->...n", directions, tensors, directions))
    save("dwi.nii.gz", signal.round().astype(np.int16), affine)
    np.savetxt("dwi.bvec", directions.T, "%.6f")
    np.savetxt("dwi.bval", [1000 * directions.any(axis=1)], "%d")


def write_radiotherapy():
    shape, affine = grid((64, 80, 32), (-2.6, -2.6, 5))
    values, labels = scanned(shape, affine, lambda points: points)
    stored = np.interp(values, (0, 100, 300, 600, 850, 1200), (24, 1029, 1900, 1064, 1050, 1130)).astype(np.uint16)
    save("ct.nii.gz", stored.astype(np.int16) - 1024, affine)
    save("ct_mask.nii.gz", labels, affine)
    slices = dicom.series(stored, FLIP @ affine, number=2, RescaleIntercept=-1024)
    dicom.save(slices, Path("ct"))
    rois = {
        name: [outline * (-1, -1, 1) for outline in ma.trace_mask("ct_mask.nii.gz", label)[0].contours()]
        for name, label in (("PTV", 7), ("Brainstem", 6))
    }
    structures = dicom.structure_set(rois, slices)
    structures.ROIContourSequence[0].ROIDisplayColor = [255, 60, 60]
    for roi in structures.StructureSetROISequence:
        roi.ROIGenerationAlgorithm = "AUTOMATIC"
    dicom.save(structures, Path("ct/rs.dcm"))

    shape, affine = grid((32, 40, 32), (-5, -5, 5))
    distance = np.linalg.norm(centres(shape, affine) - (-36, 28, 26), axis=-1)
    dose = np.round(6000 / (1 + (distance / 25) ** 4)).astype(np.uint16)
    dicom.save(dicom.dose(dose, FLIP @ affine, 0.01), Path("ct/dose.dcm"))

    shape, affine = grid((44, 54, 20), (-4, -4, 8))
    mr = scanned(shape, affine, MR_TO_CT.apply)[0].astype(np.uint16)
    dicom.save(dicom.series(mr, FLIP @ affine, "MR", 3, FrameOfReferenceUID=dicom.OTHER_FRAME), Path("mr"))
    dicom.save(dicom.registration({dicom.OTHER_FRAME: [FLIP @ MR_TO_CT.array @ FLIP]}), Path("reg.dcm"))


if __name__ == "__main__":
    for write in (write_images, write_matrices, write_warps, write_shapes, write_diffusion, write_radiotherapy):
        write()
