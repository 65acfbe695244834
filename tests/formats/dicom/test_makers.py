"""Scanners' habits that bear on where voxels lie, and on the time between volumes."""

import dicom_inputs as build
import nibabel as nib
import numpy as np
import pytest
from dicom_inputs import TURNED, assert_image, dcm2niix, mipaffine, private, save
from pydicom import uid

import mipaffine as ma

DATA = build.noise((8, 6, 3, 4))


def converted(slices, tmp_path, syntax=uid.ImplicitVRLittleEndian):
    """The time step, and what the command said."""
    said = mipaffine("resample", save(slices, tmp_path / "in", syntax), tmp_path / "out.nii").stderr
    return nib.load(tmp_path / "out.nii").header["pixdim"][4], said


def step_once_written(tmp_path):
    mipaffine("resample", tmp_path / "in", tmp_path / "written", "--to", "dicom")
    return ma.resample(tmp_path / "written").header["pixdim"][4]


def pepolar(mode, reversed_volumes):
    stored = DATA.copy()
    stored[..., reversed_volumes] = DATA[:, ::-1][..., reversed_volumes]
    slices = build.time_series(stored, TURNED)
    for dataset in slices:
        dataset.update({"Manufacturer": "GE MEDICAL SYSTEMS", "InPlanePhaseEncodingDirection": "COL"})
        private(dataset, 0x0019, "GEMS_ACQU_01", {0x9C: ("LO", "research/epi_pepolar"), 0xB3: ("DS", mode)})
    return slices


@pytest.mark.parametrize(("mode", "reversed_volumes"), [(0, []), (1, [0, 1, 2, 3]), (2, [0, 2]), (3, [1, 3])])
def test_ge_volumes_of_reversed_polarity_are_turned_back(tmp_path, mode, reversed_volumes):
    assert converted(pepolar(mode, reversed_volumes), tmp_path) == (2, "")
    assert_image(tmp_path / "out.nii", DATA, TURNED)


def test_ge_polarity_follows_temporal_positions_when_the_first_volume_is_lost(tmp_path):
    converted(pepolar(2, [0, 2])[3:], tmp_path)
    assert_image(tmp_path / "out.nii", DATA[..., 1:], TURNED)


def test_ge_polarity_of_an_unknown_mode_is_named(tmp_path):
    assert "may be mirrored" in converted(pepolar(7, []), tmp_path)[1]


@pytest.mark.parametrize(("sequence", "step"), [("epiRT", 5), ("epi", 2)])
def test_ge_group_delay_is_part_of_the_time_step(tmp_path, sequence, step):
    slices = build.time_series(DATA, TURNED)
    for dataset in slices:
        dataset.update({"Manufacturer": "GE MEDICAL SYSTEMS", "AcquisitionTime": "091000"})
        private(dataset, 0x0019, "GEMS_ACQU_01", {0x9C: ("LO", sequence)})
        private(dataset, 0x0043, "GEMS_PARM_01", {0x7C: ("FL", 3.0)})
    assert converted(slices, tmp_path) == (step, "")
    assert step_once_written(tmp_path) == step


def labelled_pairs(apart):
    """Two temporal positions, each with a control and a label."""
    slices = build.time_series(DATA, TURNED)
    for index, dataset in enumerate(slices):
        pair, is_label = divmod(index // 3, 2)
        dataset.update({"Manufacturer": "Philips", "AcquisitionTime": f"0910{apart * pair:02}", "AcquisitionNumber": 1})
        dataset.update({"TemporalPositionIdentifier": pair + 1, "NumberOfTemporalPositions": 2})
        private(dataset, 0x2005, "Philips MR Imaging DD 005", {0x29: ("CS", "LABEL" if is_label else "CONTROL")})
    return slices


@pytest.mark.parametrize(("apart", "step"), [(4, 2), (32, 0)])
def test_labelled_pairs_are_whole_and_never_get_the_time_of_one_shot(tmp_path, apart, step):
    assert converted(labelled_pairs(apart), tmp_path) == (step, "")
    assert_image(tmp_path / "out.nii", DATA, TURNED)
    assert step_once_written(tmp_path) == step


def test_one_labelled_pair_in_3d_has_no_time_step(tmp_path):
    slices = labelled_pairs(0)[:6]
    for dataset in slices:
        dataset.update({"MRAcquisitionType": "3D", "NumberOfTemporalPositions": 1})
    assert converted(slices, tmp_path) == (0, "")


def test_controls_and_labels_never_mix(tmp_path):
    slices = labelled_pairs(4)
    slices[1].InstanceNumber, slices[4].InstanceNumber = slices[4].InstanceNumber, slices[1].InstanceNumber
    converted(slices, tmp_path)
    assert_image(tmp_path / "out.nii", DATA, TURNED)


@pytest.mark.parametrize(
    ("sequence", "repetition", "step", "is_named"),
    [("EP", 3000, 3, False), ("SE", 3000, 14, True), ("GR", 5, 14, False)],
)
def test_two_volumes_whose_stamps_contradict_the_repetition_time(tmp_path, sequence, repetition, step, is_named):
    slices = build.time_series(DATA[..., :2], TURNED)
    for index, dataset in enumerate(slices):
        dataset.update({"ScanningSequence": sequence, "RepetitionTime": repetition})
        dataset.AcquisitionTime = f"0910{14 * (index // 3):02}"
    found, said = converted(slices, tmp_path)
    assert (found, "Repetition Time" in said) == (step, is_named)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
@pytest.mark.parametrize("depth", [5, 9, 90])
def test_united_imaging_grids(tmp_path, syntax, depth):
    data, backwards = build.noise((4, 3, depth, 3)), TURNED @ np.diag([1, 1, -1, 1])
    grids = [build.united_imaging_grid(data[..., time], backwards, time) for time in range(3)]
    assert converted(grids, tmp_path, syntax) == (3, "")
    assert_image(tmp_path / "out.nii", data, backwards)


def test_united_imaging_grid_without_its_private_elements_is_refused(tmp_path):
    grid = build.united_imaging_grid(build.VOXELS, TURNED)
    grid.remove_private_tags()
    with pytest.raises(ma.FormatError, match="United Imaging grid"):
        ma.resample(save(grid, tmp_path / "a.dcm"))


def test_written_philips_series_stays_whole_in_dcm2niix(tmp_path):
    """Philips repeats each volume's start as its Trigger Time, which alone reads as a phase of the heartbeat."""
    slices = build.time_series(DATA, TURNED)
    for index, dataset in enumerate(slices):
        dataset.update({"Manufacturer": "Philips", "TriggerTime": 1500 * (index // 3), "AcquisitionTime": "091000"})
    converted(slices, tmp_path)
    assert step_once_written(tmp_path) == 1.5
    assert_image(dcm2niix(tmp_path / "written", tmp_path / "check"), DATA, TURNED)
