"""Gradient tables from DICOM: each maker's rule, the kinds that get none, and volumes that never mix."""

import gzip
from functools import partial

import dicom_inputs as build
import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_inputs import LPS_TO_RAS, assert_image, dcm2niix, item, mipaffine, private, save
from helpers import NIBABEL_DATA
from pydicom import uid
from scipy.spatial.transform import Rotation

import mipaffine as ma

NEARLY_AXIAL = Rotation.from_euler("xyz", (14, -9, 17), degrees=True).as_matrix()
GRID = build.placed((2, 2.5, 3), (-10, 20, -30), NEARLY_AXIAL)
SAGITTAL = build.placed((2, 2.5, 3), (-10, 20, -30), build.SAGITTAL)
B_VALUES = [0, 1000, 1000, 2000, 0]
DIRECTIONS = np.array([(0, 0, 0), (0.6, 0.8, 0), (0, 0.6, -0.8), (0.48, -0.6, 0.64), (0, 0, 0)])
DATA = build.noise((8, 6, 3, 5))
MAKERS = [
    build.standard_gradient,
    build.early_philips_gradient,
    build.canon_gradient,
    build.siemens_gradient,
    build.ge_gradient,
    build.united_imaging_gradient,
]


def classic(store, grid=GRID, b_values=B_VALUES, directions=DIRECTIONS, **attributes):
    """Volume after volume, in an order that only their numbers tell."""
    slices = []
    for volume, (b, direction) in enumerate(zip(b_values, directions, strict=True)):
        for dataset in build.series(DATA[..., volume], grid, "MR"):
            store(dataset, b, np.array(direction, float))
            dataset.update({"InstanceNumber": len(slices) + 1, **attributes})
            slices.append(dataset)
    return slices


def enhanced(b_values=B_VALUES, directions=DIRECTIONS, last="DIRECTIONAL"):
    image = build.enhanced(DATA, GRID)
    for number, frame in enumerate(image.PerFrameFunctionalGroupsSequence):
        volume = number // 3
        group = item(DiffusionBValue=float(b_values[volume]), DiffusionDirectionality="NONE")
        if b_values[volume]:
            group.DiffusionDirectionality = last if volume == 4 else "DIRECTIONAL"
        if group.DiffusionDirectionality == "DIRECTIONAL":
            group.DiffusionGradientDirectionSequence = [item(DiffusionGradientOrientation=list(directions[volume]))]
        frame.MRDiffusionSequence = [group]
    return [image]


def converted(datasets, tmp_path, *flags, syntax=uid.ExplicitVRLittleEndian):
    """What the command warned of."""
    said = mipaffine("resample", save(datasets, tmp_path / "in", syntax), tmp_path / "out.nii", *flags).stderr
    return "\n".join(line for line in said.splitlines() if not line.startswith("Wrote"))


def assert_table(path, b_values=B_VALUES, directions=DIRECTIONS):
    found = build.table_beside(path)
    np.testing.assert_allclose(found[0], b_values)
    np.testing.assert_allclose(found[1], directions, atol=1e-5)


def assert_same_axes(ours, theirs):
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-3)
    signs = np.sign((ours[1] * theirs[1]).sum(axis=1, keepdims=True))
    np.testing.assert_allclose(ours[1], signs * theirs[1], atol=1e-4)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize("store", MAKERS)
def test_each_maker_s_table(tmp_path, store, syntax):
    assert converted(classic(store), tmp_path, syntax=syntax) == ""
    assert_image(tmp_path / "out.nii", DATA, GRID)
    assert_table(tmp_path / "out.nii")


@pytest.mark.parametrize("store", MAKERS)
def test_tables_agree_with_dcm2niix(tmp_path, store):
    slices = classic(store, b_values=B_VALUES[:4], directions=DIRECTIONS[:4], ScanningSequence="EP")
    for dataset in slices:  # dcm2niix looks only in the usual blocks
        for tag in [
            each.tag for each in dataset if each.is_private and 0x11 in (each.tag.element, each.tag.element >> 8)
        ]:
            element = dataset.pop(tag)
            dataset.add_new(tag - (1 if tag.is_private_creator else 0x100), element.VR, element.value)
    converted(slices, tmp_path)
    theirs = build.table_beside(dcm2niix(tmp_path / "in", tmp_path / "check"))
    assert_same_axes(build.table_beside(tmp_path / "out.nii"), theirs)


@pytest.mark.filterwarnings("ignore:The DICOM readers are highly experimental")
def test_a_scanner_s_mosaics_agree_with_their_csa_header(tmp_path):
    from nibabel.nicom import csareader

    (tmp_path / "in").mkdir()
    for name in ("siemens_dwi_0", "siemens_dwi_1000"):
        packed = NIBABEL_DATA.parent.parent / "nicom" / "tests" / "data" / f"{name}.dcm.gz"
        (tmp_path / "in" / name).write_bytes(gzip.decompress(packed.read_bytes()))
    mipaffine("resample", tmp_path / "in", tmp_path / "out.nii")
    direction = csareader.get_g_vector(csareader.get_csa_header(pydicom.dcmread(tmp_path / "in" / name)))
    assert_table(tmp_path / "out.nii", [0, 1000], [(0, 0, 0), direction])


@pytest.mark.parametrize(
    ("picture", "store"),
    [(build.mosaic, build.siemens_gradient), (build.united_imaging_grid, build.united_imaging_gradient)],
)
def test_tiles_share_their_picture_s_gradient(tmp_path, picture, store):
    pictures = [picture(DATA[..., volume], GRID, volume) for volume in range(5)]
    for dataset, b, direction in zip(pictures, B_VALUES, DIRECTIONS, strict=True):
        store(dataset, b, direction)
    assert converted(pictures, tmp_path) == ""
    assert_table(tmp_path / "out.nii")


def test_enhanced_table_turns_with_the_image(tmp_path):
    assert converted(enhanced(), tmp_path, "--rotate", "10,-20,30") == ""
    turn = (LPS_TO_RAS @ np.asarray(ma.TransMatrix.from_params(rotate=(10, -20, 30))) @ LPS_TO_RAS)[:3, :3]
    assert_table(tmp_path / "out.nii", directions=DIRECTIONS @ turn.T)


def test_table_goes_into_an_nrrd(tmp_path):
    ma.resample_file(save(classic(build.ge_gradient), tmp_path / "in"), tmp_path / "out.nrrd")
    ma.resample_file(tmp_path / "out.nrrd", tmp_path / "again.nii")
    b_values, directions = build.table_beside(tmp_path / "again.nii")
    np.testing.assert_allclose(b_values, B_VALUES, rtol=1e-5)
    np.testing.assert_allclose(directions, DIRECTIONS, atol=1e-5)


def test_maker_is_known_by_its_private_elements_without_its_name(tmp_path):
    assert converted(classic(build.ge_gradient, Manufacturer=""), tmp_path) == ""
    assert_table(tmp_path / "out.nii")


def test_ge_s_offset_is_no_part_of_the_b_value(tmp_path):
    converted(classic(build.ge_gradient, b_values=[b + 10**9 for b in B_VALUES]), tmp_path)
    assert_table(tmp_path / "out.nii")


def commented(dataset, b, direction):
    dataset.update(item(Manufacturer="CANON_MEC", DiffusionBValue=float(b)))
    dataset.ImageComments = "b={}({:.2f},{:.2f},{:.2f})".format(b, *direction)


UNCONFIRMED = {
    "GE images other than axial": lambda: classic(build.ge_gradient, SAGITTAL),
    "head first supine": lambda: classic(build.ge_gradient, PatientPosition="FFS"),
    "phase direction COL": lambda: classic(build.ge_gradient, InPlanePhaseEncodingDirection="ROW"),
    "length of 0.7": lambda: classic(build.ge_gradient, directions=0.7 * DIRECTIONS),
    "length of 0,": lambda: classic(build.ge_gradient, b_values=[1000] * 5),
    "GE images without": lambda: classic(partial(build.standard_gradient, maker="GE MEDICAL SYSTEMS")),
    "over 25 degrees": lambda: classic(build.united_imaging_gradient, build.TURNED),
    "Siemens XA": lambda: classic(build.siemens_gradient, SoftwareVersions="syngo MR XA30"),
    "Image Comments": lambda: classic(commented),
    "from 'Hitachi'": lambda: classic(partial(build.standard_gradient, maker="Hitachi")),
    "states no direction": lambda: classic(lambda *_: None, ImageType=["ORIGINAL", "PRIMARY", "DIFFUSION"]),
}


@pytest.mark.parametrize("cause", UNCONFIRMED)
def test_unconfirmed_kinds_get_a_warning_and_no_table(tmp_path, cause):
    assert cause in converted(UNCONFIRMED[cause](), tmp_path)
    assert not (tmp_path / "out.bvec").exists()
    np.testing.assert_array_equal(nib.load(tmp_path / "out.nii").get_fdata(), DATA)
    assert mipaffine("resample", tmp_path / "in", tmp_path / "plain.nrrd", "--no-gradients").stderr == ""
    assert cause in mipaffine("resample", tmp_path / "in", tmp_path / "other.nrrd", "--header-only").stderr
    assert mipaffine("info", tmp_path / "in").stdout


@pytest.mark.parametrize("store", MAKERS)
def test_unweighted_series_has_no_table_and_no_warning(tmp_path, store):
    assert converted(classic(store, SAGITTAL, [0] * 5), tmp_path) == ""
    assert not (tmp_path / "out.bvec").exists()


def test_computed_map_has_no_table_and_no_warning(tmp_path):
    kind = ["DERIVED", "PRIMARY", "DIFFUSION", "TRACEW"]
    assert converted(classic(build.siemens_gradient, directions=0 * DIRECTIONS, ImageType=kind), tmp_path) == ""
    assert not (tmp_path / "out.bvec").exists()


def test_weighted_volume_without_a_direction_is_named(tmp_path):
    slices = classic(build.canon_gradient)
    for dataset in slices[-3:]:
        dataset.DiffusionBValue = 1000.0
    assert "taken as b = 0: 5" in converted(slices, tmp_path)
    assert_table(tmp_path / "out.nii")


WITH_MEAN = [*B_VALUES[:4], 1000]


@pytest.mark.parametrize(
    "source",
    [
        lambda: classic(build.standard_gradient, b_values=WITH_MEAN),
        lambda: classic(build.early_philips_gradient, b_values=WITH_MEAN),
        lambda: enhanced(WITH_MEAN),
        lambda: enhanced(WITH_MEAN, last="ISOTROPIC"),
    ],
)
def test_philips_mean_image_is_left_out(tmp_path, source):
    converted(source(), tmp_path)
    assert_image(tmp_path / "out.nii", DATA[..., :4], GRID)
    assert_table(tmp_path / "out.nii", B_VALUES[:4], DIRECTIONS[:4])


def shuffled(slices):
    for dataset, number in zip(slices, np.random.default_rng(3).permutation(len(slices)), strict=True):
        dataset.update(item(InstanceNumber=int(number) + 1, TemporalPositionIdentifier=1, AcquisitionTime="091000"))
    return slices


@pytest.mark.parametrize("store", MAKERS)
def test_volumes_never_mix_gradients(tmp_path, store):
    converted(shuffled(classic(store, b_values=B_VALUES[:4], directions=DIRECTIONS[:4])), tmp_path)
    found = nib.load(tmp_path / "out.nii").get_fdata()
    order = [DATA[0, 0, 0].tolist().index(value) for value in found[0, 0, 0]]
    assert sorted(order) == [0, 1, 2, 3]
    np.testing.assert_array_equal(found, DATA[..., order])
    assert_table(tmp_path / "out.nii", np.array(B_VALUES)[order], DIRECTIONS[order])


def test_philips_order_of_acquisition_comes_before_numbers(tmp_path):
    slices = shuffled(classic(build.standard_gradient))
    for index, dataset in enumerate(slices):
        private(dataset, 0x2005, "Philips MR Imaging DD 006", {0x96: ("IS", index // 3 + 8)})
    converted(slices, tmp_path)
    assert_image(tmp_path / "out.nii", DATA, GRID)


def test_positions_with_different_gradients_are_refused(tmp_path):
    slices = classic(build.standard_gradient)
    del slices[3], slices[6], slices[9]  # one at each position, from three volumes
    with pytest.raises(ma.FormatError, match="volumes would mix them"):
        ma.resample(save(slices, tmp_path / "in"))


@pytest.mark.parametrize("volumes", [slice(0, 15), slice(3, 6)])
@pytest.mark.parametrize("store", [*MAKERS, commented])
def test_written_series_has_no_stale_direction(tmp_path, store, volumes):
    source = save(classic(store)[volumes], tmp_path / "in")
    mipaffine("resample", source, tmp_path / "out", "--to", "dicom", "--rotate", "0,0,30")
    for path in (tmp_path / "out").iterdir():
        for element in pydicom.dcmread(path).iterall():
            assert not element.is_private
            assert not element.keyword.startswith(("Diffusion", "ImageComments"))


def test_table_beside_a_written_left_handed_series_still_fits_it(tmp_path):
    """Its slices are read back in the other order, which changes what a .bvec means."""
    source = save(classic(build.siemens_gradient), tmp_path / "in")
    mipaffine("resample", source, tmp_path / "out", "--to", "dicom", "--orientation", "LPI")
    mipaffine("resample", tmp_path / "out", tmp_path / "again.nii")
    assert_table(tmp_path / "again.nii")
