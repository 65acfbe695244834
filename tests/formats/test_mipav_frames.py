"""MIPAV's frame on each kind of image, by the rules that were seen in MIPAV. The numbers follow from those alone."""

import re
from pathlib import Path

import dicom_inputs
import nibabel as nib
import numpy as np
import pytest
from helpers import LPS, nifti, noise, saved, vertices, voxels
from mipav_inputs import BY_AXIS_NAMES, DATA, FORWARD, REGISTERED, SHUFFLE, enhanced, registered, sample
from nibabel.affines import apply_affine

import mipaffine as ma

ROW, COLUMN, NORMAL = ((LPS @ FORWARD)[:3, :3] / (1.5, 2, 3)).T
# The slice that MIPAV calls number 1.
SECOND_SLICE = {"reversed.dcm": 4, "shuffled.dcm": SHUFFLE[1]}
IN_STORED_ORDER = ["shared.dcm", "tilted", "series", "registered.xml", "mgh.mgz", "nrrd.nrrd", "metaimage.mha"]

pytestmark = pytest.mark.usefixtures("run")


def write_point(numbers, slice_number=None):
    in_slice = "" if slice_number is None else f"<Slice-number>{slice_number}</Slice-number>"
    point = ",".join(f"{number:.6f}" for number in numbers)
    Path("drawn.xml").write_text(f"<VOI><Curve-type>3</Curve-type><Contour>{in_slice}<Pt>{point}</Pt></Contour></VOI>")
    return "drawn.xml"


def written_point(path):
    text = Path(path).read_text()
    return [*map(float, re.search("<Pt>(.*)<", text)[1].split(",")), *map(int, re.findall(r"number>(\d+)", text))]


def write_shift(x, y, z, settings=None):
    ma.write_mtx([ma.MtxEntry(ma.TransMatrix.from_params((x, y, z)), settings)], "shift.mtx")
    return "shift.mtx"


def point_at(affine, voxel):
    return ma.Voi([ma.Curve([apply_affine(affine, voxel)], "point")])


@pytest.mark.parametrize("name", [*SECOND_SLICE, *IN_STORED_ORDER])
def test_slice_form(tmp_path, name):
    image, affine = sample(name, tmp_path)
    voi = point_at(affine, (3, 4, SECOND_SLICE.get(name, 1)))
    np.testing.assert_allclose(vertices(ma.load_voi(write_point((3, 4), 1), image)), vertices(voi), atol=1e-3)
    ma.save_voi(voi, "out.xml", image)
    np.testing.assert_allclose(written_point("out.xml"), (3, 4, 1), atol=1e-3)
    ma.save_voi(voi, "out.voi", image)
    assert re.findall(r"(\d+)\s+# slice number", Path("out.voi").read_text()) == ["1"]
    np.testing.assert_allclose(vertices(ma.load_voi("out.voi", image)), vertices(voi), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "first_slice", "steps"),
    [("reversed.dcm", 5, 3.5 * 3), ("tilted", 0, 1.5 * 2.4), ("shared.dcm", None, 4.5)],
)
def test_scanner_space_of_dicom(tmp_path, name, first_slice, steps):
    """From the first frame along row x column, with no shear; with a shared orientation, index times spacing."""
    image, affine = sample(name, tmp_path)
    numbers = (4.5, 8, steps)
    if first_slice is not None:
        numbers = apply_affine(LPS @ affine, (0, 0, first_slice)) + 4.5 * ROW + 8 * COLUMN + steps * NORMAL
    voi = point_at(affine, (3, 4, 1.5))
    np.testing.assert_allclose(vertices(ma.load_voi(write_point(numbers), image)), vertices(voi), atol=1e-3)
    ma.save_voi(voi, "out.xml", image)
    np.testing.assert_allclose(written_point("out.xml"), numbers, atol=1e-3)


@pytest.mark.parametrize("name", ["reversed.dcm", *IN_STORED_ORDER])
def test_a_matrix_counts_whole_voxels_in_mipav_s_order(run, tmp_path, name):
    image, affine = sample(name, tmp_path)
    shift = (1.5, 4, 2.4 if name == "tilted" else 3)
    steps = (1, 2, -1 if name == "reversed.dcm" else 1)
    push = ma.load_transform(write_shift(*shift), moving=image)
    np.testing.assert_allclose(np.asarray(push)[:3, 3], affine[:3, :3] @ steps, atol=1e-3)
    ma.save_transform(push, "out.mtx", None, image, image)
    ((matrix, settings),) = ma.read_mtx("out.mtx")
    np.testing.assert_allclose(np.asarray(matrix)[:3, 3], shift, atol=1e-3)
    np.testing.assert_allclose(settings.spacing, (1.5, 2, shift[2]), atol=1e-4)

    Path("jobs.csv").write_text(f"input,output,transform,interp\n{name},row.nii,out.mtx,nearest\n")
    assert "Warning" not in run("batch", "jobs.csv").stderr
    run("resample", image, "flags.nii", "--space", "mipav", "--translate", "{},{},{}".format(*shift))
    for output in ("row.nii", "flags.nii"):
        moved = voxels(Path(output))[1:, 2:, 1:-1]
        np.testing.assert_allclose(moved, np.roll(DATA, steps, (0, 1, 2))[1:, 2:, 1:-1], atol=0.01)


@pytest.mark.parametrize(
    ("interp", "slices", "expected"),
    [
        ("nearest", 0.5, [None, 1, 2, 3, 4, 5]),  # a tie goes to the next frame, and -0.5 itself is outside
        ("linear", -0.75, [0.75, 1.75, 2.75, 3.75, 4.75, 5]),  # inside up to a whole slice past the last frame
        ("linear", 0.75, [None, 0.25, 1.25, 2.25, 3.25, 4.25]),  # but only half a slice before the first
    ],
)
def test_ties_and_the_border_follow_the_stored_frames(tmp_path, interp, slices, expected):
    """Each frame holds its number. `slices` is the shift towards higher numbers."""
    numbers = np.broadcast_to(np.arange(5, -1, -1, dtype=np.int16) * 100, DATA.shape)
    order = [(k, 0) for k in range(5, -1, -1)]
    image = dicom_inputs.save(dicom_inputs.enhanced(numbers[..., None], LPS @ FORWARD, order), tmp_path / "a.dcm")
    moved = ma.resample(image, write_shift(0, 0, 3 * slices), interp=interp, border="mipav", fill=-7)
    by_frame = voxels(moved)[3, 3, ::-1].ravel()
    np.testing.assert_allclose(by_frame, [-7 if each is None else 100 * each for each in expected], atol=0.01)


def test_a_new_grid_starts_at_the_first_stored_frame(tmp_path):
    image, affine = sample("reversed.dcm", tmp_path)
    stored = write_shift(0, 0, 0, ma.MtxSettings(spacing=(1.5, 2, 3), shape=(8, 7, 2)))
    for result in (ma.resample(image, stored), ma.resample(image, space="mipav", spacing=(1.5, 2, 3), shape=(8, 7, 2))):
        np.testing.assert_array_equal(voxels(result), DATA[:, :, 4:])
        np.testing.assert_allclose(result.affine[:3, 3], apply_affine(affine, (0, 0, 4)), atol=1e-3)


@pytest.mark.parametrize(("flags", "number"), [((), 1), (("--to", "dicom"), 4)])
def test_a_voi_goes_with_its_image_into_another_order(run, tmp_path, flags, number):
    """A written series is sorted again, and a NRRD file holds the slices along the normal."""
    image, _ = sample("reversed.dcm", tmp_path)
    output = "out" if flags else "out.nrrd"
    run("resample", image, output, "--voi", write_point((3, 4), 5 - number), *flags)
    np.testing.assert_allclose(written_point("out_drawn.xml"), (3, 4, number), atol=1e-3)


def test_shuffled_frames_have_no_matrices_and_no_scanner_space(tmp_path):
    image, _ = sample("shuffled.dcm", tmp_path)
    with pytest.raises(ma.FormatError, match="not their order in space.*NIfTI"):
        ma.load_transform(write_shift(1, 2, 3), moving=image)
    with pytest.raises(ma.FormatError, match="scanner space"):
        ma.load_voi(write_point((1, 2, 3)), image)
    with pytest.raises(ma.FormatError, match="no frame for the slice number 6"):
        ma.load_voi(write_point((1, 2), 6), image)


def test_volumes_that_follow_each_other_keep_their_frame(tmp_path):
    order = [(k, t) for t in range(2) for k in range(5, -1, -1)]
    image = dicom_inputs.save(dicom_inputs.enhanced(np.stack([DATA] * 2, -1), LPS @ FORWARD, order), tmp_path / "a.dcm")
    push = ma.load_transform(write_shift(0, 0, 3), moving=image)
    np.testing.assert_allclose(np.asarray(push)[:3, 3], -FORWARD[:3, 2], atol=1e-3)


def test_interleaved_volumes_are_counted_by_frame_with_a_warning(tmp_path):
    order = [(k, t) for k in range(6) for t in range(2)]
    image = dicom_inputs.save(dicom_inputs.enhanced(np.stack([DATA] * 2, -1), LPS @ FORWARD, order), tmp_path / "a.dcm")
    with pytest.warns(ma.MipaffineWarning, match="interleaved"):
        voi = ma.load_voi(write_point((3, 4), 5), image)
    np.testing.assert_allclose(vertices(voi), vertices(point_at(FORWARD, (3, 4, 2))), atol=1e-3)


def test_what_is_not_known_is_said(run, tmp_path):
    run("resample", enhanced(tmp_path / "a.dcm", range(6)).path, "a.zarr", "--fit")
    assert "--no-mipav-flip" in run("matrix", "show", write_shift(0, 1, 0), "--moving", "a.zarr").stderr
    image, _ = sample("nrrd.nrrd", tmp_path)
    assert "scanner space is not known" in run("info", write_point((1, 2, 3)), "--image", image).stderr
    dicom_inputs.save(dicom_inputs.series(DATA, LPS @ FORWARD, levels=[0, 1, 2, 4, 6, 8]), tmp_path / "uneven")
    assert "as if they were even" in run("matrix", "show", "shift.mtx", "--moving", "uneven").stderr


def test_a_registered_image_lies_by_its_matrix(tmp_path):
    image, _ = sample("registered.xml", tmp_path)
    np.testing.assert_allclose(ma.resample(image).affine, REGISTERED, atol=1e-6)
    np.testing.assert_allclose(vertices(ma.load_voi(write_point((31, -17, 30)), image)), [[-31, 17, 30]], atol=1e-6)


def test_a_contradicting_matrix_from_nifti_is_said(tmp_path):
    matrix = nib.affines.from_matvec((LPS @ REGISTERED)[:3, :3], (-20, 35, 40))
    image, _ = registered(tmp_path / "a.xml", "NIFTI Scanner Anatomical", matrix)
    with pytest.warns(ma.MipaffineWarning, match="contradicts its Matrix"):
        np.testing.assert_allclose(ma.resample(image).affine, BY_AXIS_NAMES, atol=1e-6)


def test_five_axes_have_four_origins():
    data = noise((4, 5, 3, 2, 3))
    ma.resample_file(nifti(data, FORWARD), "five.xml")
    header = Path("five.xml").read_text()
    assert (header.count("<Extents>"), header.count("<Origin>")) == (5, 4)
    np.testing.assert_array_equal(voxels(ma.resample("five.xml")), data)


@pytest.mark.parametrize(
    ("shape", "name", "size"),
    [((8, 7), "a.xml", 3), ((8, 7, 1), "a.xml", 4), ((8, 7, 1), "a.nii", 3), ((8, 7, 1, 3), "a.nii", 4)],
)
def test_a_matrix_on_one_slice_has_the_size_that_mipav_needs(run, shape, name, size):
    ma.resample_file(nifti(noise(shape), np.diag([-1.5, -2, 3, 1])), name)
    assert not run("matrix", "convert", "out.mtx", "--translate", "3,4,0", "--moving", name).stderr
    matrix = np.asarray(ma.read_mtx("out.mtx")[0].matrix)
    assert matrix.shape == (size, size)
    np.testing.assert_allclose(matrix[:2, -1], (-3, -4))


def test_the_volumes_of_one_slice_are_mipav_s_slices(run):
    data = noise((8, 7, 1, 3))
    image = saved(nifti(data, np.diag([-1.5, -2, 3, 1])), "a.nii")
    np.testing.assert_allclose(vertices(ma.load_voi(write_point((3, 4), 2), image)), [[-4.5, -8, 0]])
    stored = write_shift(0, 0, 0, ma.MtxSettings(spacing=(1.5, 2, 1), shape=(8, 7, 3)))
    np.testing.assert_array_equal(voxels(ma.resample(image, stored)), data)
    result = run("matrix", "convert", "out.mtx", "--translate", "0,0,1", "--moving", image, "--reference", image)
    assert "leaves its plane" in result.stderr
    assert ma.read_mtx("out.mtx")[0].settings is None


@pytest.mark.parametrize("name", ["plain.nii", "nrrd.nrrd", "reversed.dcm"])
def test_pad_counts_from_the_input_s_last_voxel(tmp_path, name):
    """Each side grows by the shift in output voxels, though the stored grid is longer in x and shorter in y and z."""
    image, affine = sample(name, tmp_path)
    settings = ma.MtxSettings(spacing=(0.75, 2, 3), shape=(30, 4, 3), pad=True)
    result = ma.resample(image, write_shift(3, 4, -3, settings))
    assert result.shape == (30 + 4, 4 + 2, 3 + 1)
    first = {"plain.nii": (0, 1, -1), "nrrd.nrrd": (0, 0, -1), "reversed.dcm": (0, 0, 3)}[name]
    np.testing.assert_allclose(result.affine[:3, 3], apply_affine(affine, first), atol=1e-3)
