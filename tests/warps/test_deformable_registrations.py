"""DICOM's Deformable Spatial Registration. Everything is in LPS here."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_inputs import (
    AXIAL,
    CORONAL,
    FRAME,
    OBLIQUE,
    OTHER_FRAME,
    box,
    centres,
    dose,
    noise,
    placed,
    ramp,
    save,
    series,
    structure_set,
    voxels_on,
)
from helpers import tool
from warp_inputs import LPS, deformable_registration, pulled, vector_image

import mipaffine as ma

FIXED_SHAPE = (8, 6, 5)
FIXED = placed((2, 2, 3), (-7, -5, -6))
MOVING_SHAPE = (24, 24, 16)
MOVING = placed((2, 2, 3), (-24, -24, -24))
BEFORE = np.array([[0.96, -0.28, 0, 2], [0.28, 0.96, 0, -1], [0, 0, 1, 3], [0, 0, 0, 1]])
AFTER = np.array([[1, 0, 0, -1], [0, 0.96, -0.28, 2], [0, 0.28, 0.96, 0], [0, 0, 0, 1]])
POINTS = centres(FIXED_SHAPE, FIXED)
RAMP = ramp(centres(MOVING_SHAPE, MOVING))

pytestmark = pytest.mark.usefixtures("run")


def offsets(points):
    return points[..., [1, 2, 0]] * (0.1, 0.08, -0.12) + (1, -2, 0.5)


def sources_of(points):
    return nib.affines.apply_affine(AFTER, nib.affines.apply_affine(BEFORE, points) + offsets(points))


def registration(axes=AXIAL, **more):
    grid = placed((9, 8, 10), -np.multiply((9, 8, 10), (4, 4, 3)) @ axes, axes)
    return deformable_registration(offsets(centres((9, 9, 7), grid)), grid, BEFORE, AFTER, **more)


def moving_slices(frame=OTHER_FRAME):
    return series(RAMP.astype(np.uint16), MOVING, number=2, FrameOfReferenceUID=frame)


@pytest.fixture
def images(tmp_path):
    return save(moving_slices(), tmp_path / "moving"), save(series(noise(FIXED_SHAPE), FIXED), tmp_path / "fixed")


@pytest.mark.parametrize("axes", [AXIAL, CORONAL, OBLIQUE], ids=["axial", "coronal", "oblique"])
@pytest.mark.parametrize("syntax", [pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian])
def test_an_image_follows_it(run, images, axes, syntax):
    path = save(registration(axes), Path("reg.dcm"), syntax)
    assert not run("resample", images[0], "out.nii", "-t", path, "--like", images[1], "--dtype", "float32").stderr
    np.testing.assert_allclose(voxels_on("out.nii", FIXED_SHAPE, FIXED), ramp(sources_of(POINTS)), atol=0.01)


@pytest.mark.parametrize("prefix", ["", "inv:", "dicom:"])
def test_the_frames_of_reference_choose_the_direction(images, prefix):
    step = f"{prefix}{save(registration(), Path('reg.dcm'))}"
    forward = ma.load_warp(step, None, *images)
    backward = ma.load_warp(step, None, *images[::-1])
    np.testing.assert_allclose(pulled(forward, POINTS * LPS), sources_of(POINTS) * LPS, atol=1e-3)
    np.testing.assert_allclose(backward.apply(POINTS * LPS), sources_of(POINTS) * LPS, atol=1e-3)


@pytest.mark.parametrize("lists_images", [False, True])
def test_phases_in_one_frame_of_reference(images, lists_images):
    slices = moving_slices(FRAME)
    phase = save(slices, Path("phase"))
    path = save(registration(source=FRAME, images=slices if lists_images else ()), Path("reg.dcm"))
    forward = ma.load_warp(path, None, phase, images[1])
    backward = ma.load_warp(path if lists_images else f"inv:{path}", None, images[1], phase)
    np.testing.assert_allclose(pulled(forward, POINTS * LPS), sources_of(POINTS) * LPS, atol=1e-3)
    np.testing.assert_allclose(backward.apply(POINTS * LPS), sources_of(POINTS) * LPS, atol=1e-3)


def test_an_image_of_a_third_frame_is_refused(images):
    stranger = save(moving_slices("2.25.77"), Path("stranger"))
    with pytest.raises(ma.FormatError, match="does not register"):
        ma.load_warp(save(registration(), Path("reg.dcm")), None, stranger, images[1])


def test_a_written_series_is_in_the_registrations_frame(run, images):
    run("resample", images[0], "out", "-t", save(registration(), Path("reg.dcm")), "--to", "dicom")
    assert {pydicom.dcmread(file).FrameOfReferenceUID for file in Path("out").iterdir()} == {FRAME}


def test_a_dose_follows_it(run, images):
    grays = dose(RAMP.astype(np.uint16), MOVING, 0.01)
    grays.FrameOfReferenceUID = OTHER_FRAME
    path = save(registration(), Path("reg.dcm"))
    run("resample", save(grays, Path("dose.dcm")), "out.nii", "-t", path, "--like", images[1], "--dtype", "float32")
    np.testing.assert_allclose(voxels_on("out.nii", FIXED_SHAPE, FIXED), ramp(sources_of(POINTS)) / 100, atol=1e-3)


def test_a_structure_set_follows_it(run):
    slices = moving_slices()
    fixed = save(series(noise(MOVING_SHAPE), MOVING), Path("fixed"))
    drawn = save(structure_set({"target": box(MOVING, (8, 16), (9, 15), range(6, 11))}, slices), Path("rs.dcm"))
    flags = "-t", save(registration(), Path("reg.dcm")), "--image", save(slices, Path("moving")), "--like", fixed
    run("voi", "transform", drawn, "out.dcm", *flags)
    (target,) = ma.load_vois("out.dcm", fixed)
    middle = nib.affines.apply_affine(MOVING, (11.5, 11.5, 8))
    np.testing.assert_allclose(sources_of(target.centroid * LPS), middle, atol=0.5)
    assert pydicom.dcmread("out.dcm").StructureSetROISequence[0].ReferencedFrameOfReferenceUID == FRAME


def test_plastimatchs_file_is_the_field_that_it_was_given():
    upright = nib.affines.from_matvec(np.diag([-1.0, -1, 1]) @ OBLIQUE.T * (9, 8, 10), (35, 20, -45))
    here = nib.affines.apply_affine(upright, np.moveaxis(np.indices((9, 10, 11)), 0, -1))
    vector_image("field.nii", (offsets(here) * LPS)[:, :, :, None], upright, intent_code=1007)
    ends = "--fixed-rcs", save(series(noise(FIXED_SHAPE), FIXED), Path("fixed"))
    ends += "--moving-rcs", save(moving_slices(), Path("moving"))
    tool("plastimatch", "xf-convert", "--input", "field.nii", "--output-dicom", "reg", *ends)
    (path,) = Path("reg").iterdir()
    np.testing.assert_allclose(
        pulled(ma.load_warp(path, None, "moving", "fixed"), here), here + offsets(here), atol=1e-3
    )


def test_info_names_its_frames_and_its_field(run):
    said = run("info", save(registration(), Path("reg.dcm"))).stdout
    assert all(part in said for part in (FRAME, OTHER_FRAME, "field of 9 x 9 x 7"))


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("GridDimensions", [9, 9, 4_000_000], "Vector Grid Data"),
        ("VectorGridData", bytes(12), "Vector Grid Data"),
        ("GridResolution", None, "Grid Resolution"),
        ("ImageOrientationPatient", [1, 0, 0, 1, 0, 0], "perpendicular"),
    ],
)
def test_a_broken_grid_is_refused_by_its_attribute(keyword, value, message):
    dataset = registration()
    setattr(dataset.DeformableRegistrationSequence[1].DeformableRegistrationGridSequence[0], keyword, value)
    with pytest.raises(ma.FormatError, match=message):
        ma.load_warp(save(dataset, Path("reg.dcm")))
