"""`--to dicom`, read back by dcm2niix and checked by dciodvfy."""

from pathlib import Path

import dicom_inputs as build
import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_inputs import (
    FRAME,
    LPS_TO_RAS,
    OTHER_FRAME,
    STRAIGHT,
    TURNED,
    VOLUMES,
    VOXELS,
    assert_image,
    dcm2niix,
    mipaffine,
    save,
    save_nifti,
    validation_errors,
)
from helpers import voxels

import mipaffine as ma

MOVE = ("--rotate", "8,-5,20", "--spacing", "1,1.25,2")


def pet(volumes):
    slices = []
    for time in range(volumes.shape[3]):
        timing = {"FrameReferenceTime": 30_000 * time + 15_000, "ActualFrameDuration": 30_000, "DecayFactor": 1 + time}
        slices += build.series(volumes[..., time], TURNED, "PT", RescaleSlope=3.7, DecayCorrection="START", **timing)
    for number, dataset in enumerate(slices, start=1):
        dataset.update(
            {"InstanceNumber": number, "SeriesDate": "20240102", "SeriesTime": "091500", "PatientWeight": 70}
        )
        drug = build.item(RadionuclideTotalDose=3e8, RadionuclideCodeSequence=[], RadiopharmaceuticalStartTime="081500")
        dataset.RadiopharmaceuticalInformationSequence = [drug]
    return slices


SOURCES = {
    "ct": lambda: build.series(VOXELS * 32, TURNED, RescaleIntercept=-1024),
    "mr": lambda: build.series(VOXELS * 32, TURNED, "MR"),
    "mr in time": lambda: build.time_series(VOLUMES, TURNED),
    "enhanced": lambda: [build.enhanced(VOXELS, TURNED, rescales=[(0.37, k) for k in range(5)])],
    "mosaic": lambda: [build.mosaic(build.noise((8, 8, 5), t), TURNED, t) for t in range(2)],
    "bare pet": lambda: build.series(VOXELS, TURNED, "PT", RescaleSlope=0.004),
    "pet in time": lambda: pet(VOLUMES),
}


def written(source, tmp_path, *flags):
    result = mipaffine("resample", save(source, tmp_path / "in"), tmp_path / "out", "--to", "dicom", *flags)
    return [pydicom.dcmread(path) for path in sorted((tmp_path / "out").iterdir())], result.stderr


@pytest.mark.parametrize("kind", SOURCES)
def test_valid_and_the_same_as_nifti(tmp_path, kind):
    slices, _ = written(SOURCES[kind](), tmp_path, *MOVE)
    mipaffine("resample", tmp_path / "in", tmp_path / "out.nii", *MOVE)
    nifti, again = nib.load(tmp_path / "out.nii"), ma.resample(tmp_path / "out")
    values, affine = nifti.get_fdata(), LPS_TO_RAS @ nifti.affine
    tolerance = 1e-3 if nifti.get_data_dtype().kind in "iu" else values.max() / 60_000
    np.testing.assert_allclose(again.get_fdata(), values, atol=tolerance)
    assert again.header.get_zooms() == pytest.approx(nifti.header.get_zooms())
    assert_image(dcm2niix(tmp_path / "out", tmp_path / "check"), values, affine, tolerance + values.max() * 1e-6)
    assert validation_errors(slices[0].filename) == validation_errors(slices[-1].filename) == []


@pytest.mark.parametrize("name", ["CT_small.dcm", "MR_small.dcm"])
def test_a_scanner_s_header_gives_a_valid_one(tmp_path, name):
    source = Path(pydicom.__file__).parent / "data" / "test_files" / name
    mipaffine("resample", source, tmp_path / "out", "--to", "dicom", "--rotate", "0,0,10")
    assert validation_errors(next((tmp_path / "out").iterdir())) == []


def test_pet_keeps_what_suv_needs(tmp_path):
    last = written(pet(VOLUMES), tmp_path, *MOVE)[0][-1]
    assert (last.Units, last.SeriesTime, last.PatientWeight, last.DecayFactor) == ("BQML", "091500", 70, 3)
    assert (last.RadiopharmaceuticalInformationSequence[0].RadionuclideTotalDose, last.RescaleIntercept) == (3e8, 0)


def test_nothing_stale_is_left_and_the_dropped_is_named(tmp_path):
    stale = {"SliceLocation": 99, "TableHeight": 150, "GantryDetectorTilt": 5, "PatientOrientation": ["L", "P"]}
    slices = build.series(VOXELS, STRAIGHT, ConvolutionKernel="B30f", **stale)
    for index, dataset in enumerate(slices):
        dataset.XRayTubeCurrent = 100 + index
        dataset.private_block(0x0019, "MAKER", create=True).add_new(0x15, "FD", [1.0, 2.0, 3.0])
    (first, *_), said = written(slices, tmp_path, "--translate", "0,0,3", "--fit")
    assert (first.SliceLocation, first.ConvolutionKernel) == (-27, "B30f")
    assert not any(element.is_private for element in first)
    for keyword in ("TableHeight", "GantryDetectorTilt", "PatientOrientation", "XRayTubeCurrent"):
        assert keyword not in first
        assert keyword in said
    assert "private" in said


@pytest.mark.parametrize(("flags", "frame"), [("--spacing 1", FRAME), ("--translate 1,0,0 --like fixed", OTHER_FRAME)])
def test_frame_of_reference(tmp_path, monkeypatch, flags, frame):
    monkeypatch.chdir(tmp_path)
    save(build.series(VOXELS, STRAIGHT, number=2, FrameOfReferenceUID=OTHER_FRAME), tmp_path / "fixed")
    assert {
        each.FrameOfReferenceUID for each in written(build.series(VOXELS, STRAIGHT), tmp_path, *flags.split())[0]
    } == {frame}


def test_a_mirrored_and_tilted_header_is_kept(tmp_path):
    written(build.series(VOXELS, TURNED), tmp_path, "--header-only", "--zoom", "-1,1,1", "--center", "origin")
    mipaffine("resample", tmp_path / "out", tmp_path / "back.nii")
    assert_image(tmp_path / "back.nii", VOXELS, np.diag([-1, 1, 1, 1]) @ TURNED)


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        ("in.nii", "", "from a DICOM input"),
        ("dose.dcm", "", "this is RTDOSE"),
        ("in", "--fill nan --translate 5,0,0", "NaN"),
        ("in", "--header-only --skew 0.3,0,0", "right angles"),
        ("in", "--tr 1", "--tr"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(run, tmp_path, source, flags, message):
    save(build.time_series(VOLUMES, TURNED), tmp_path / "in")
    save(build.dose(VOXELS, STRAIGHT, 1), tmp_path / "dose.dcm")
    save_nifti(VOXELS, STRAIGHT, tmp_path / "in.nii")
    assert message in run("resample", source, "out", "--to", "dicom", *flags.split(), status=1).stderr
    assert {path.name for path in tmp_path.iterdir()} == {"in", "dose.dcm", "in.nii"}


def test_only_an_earlier_output_is_replaced(run, tmp_path):
    save(build.series(VOXELS, STRAIGHT), tmp_path / "in")
    (tmp_path / "out").mkdir()
    run("resample", "in", "out", "--to", "dicom", "--spacing", 1)
    assert "--force" in run("resample", "in", "out", "--to", "dicom", status=1).stderr
    run("resample", "in", "out", "--to", "dicom", "--force", "--preview", "a.png")
    assert len(list((tmp_path / "out").iterdir())) == 5
    assert "never replaced" in run("resample", "out", "in", "--to", "dicom", "--force", status=1).stderr


def test_a_batch_writes_series(tmp_path):
    slices = build.series(VOXELS, STRAIGHT)
    save([*slices, *build.series(VOXELS + 1, STRAIGHT, number=2)], tmp_path / "in")
    save(build.structure_set({"PTV": build.box(STRAIGHT, (1, 7), (1, 5), range(5))}, slices), tmp_path / "rs.dcm")
    (tmp_path / "jobs.csv").write_text("input,output,series,to,voi\nin,new/a,1,DICOM,rs.dcm\nin,new/b,2,dicom\n")
    assert [row.error or row.status for row in ma.batch(tmp_path / "jobs.csv")] == ["done"] * 2
    assert [row.status for row in ma.batch(tmp_path / "jobs.csv")] == ["skipped"] * 2
    np.testing.assert_array_equal(voxels(ma.resample(tmp_path / "new" / "b")), VOXELS + 1)
    assert ma.load_voi(tmp_path / "new" / "a_rs.dcm", tmp_path / "new" / "a").name == "PTV"


ANIMAL = dict.fromkeys(
    ["PatientBreedDescription", "ResponsiblePerson", "ResponsibleOrganization", "PatientSexNeutered"]
)
ANIMAL |= {"PatientSpeciesDescription": "Dog", "PatientBreedCodeSequence": [], "BreedRegistrationSequence": []}


@pytest.mark.parametrize(
    "attributes",
    [
        {"BodyPartExamined": "EXTREMITY"},
        {"BodyPartExamined": "BRAIN"},
        {"ScanOptions": "CG"},
        {"ScanOptions": "PPG", "TriggerTime": 40},
        {"ScanOptions": "FS", "TriggerTime": 40},
        ANIMAL,
    ],
)
def test_conditional_attributes_are_there_just_when_they_must_be(tmp_path, attributes):
    slices, _ = written(build.series(VOXELS, TURNED, "MR", **attributes), tmp_path)
    assert validation_errors(slices[0].filename) == []


def tilted_ct():
    tilt = np.radians(20)
    axes = np.array([[1, 0, 0], [0, np.cos(tilt), -np.sin(tilt)], [0, 0, 1]])
    grid = build.placed((1.5, 2, 3), (-10, 20, -30), axes)
    return build.series(VOXELS, grid, GantryDetectorTilt=20, BitsStored=12, HighBit=11)


def test_dcm2niix_corrects_a_written_tilt_as_it_does_the_source_s(tmp_path):
    slices, said = written(tilted_ct(), tmp_path)
    assert (slices[0].GantryDetectorTilt, "GantryDetectorTilt" in said) == (20, False)
    assert validation_errors(slices[0].filename) == []
    for name in ("in", "out"):
        build.tool("dcm2niix", "-z", "n", "-f", name, "-o", tmp_path, tmp_path / name)
    expected = nib.load(tmp_path / "in_Tilt_1.nii")
    assert_image(tmp_path / "out_Tilt_1.nii", expected.get_fdata(), LPS_TO_RAS @ expected.affine)


@pytest.mark.parametrize("flags", [["--deoblique"], ["--header-only", "--rotate", "10,0,0"]])
def test_a_tilt_that_no_longer_holds_is_dropped(tmp_path, flags):
    assert "GantryDetectorTilt" not in written(tilted_ct(), tmp_path, *flags)[0][0]


def test_what_file_managers_leave_in_a_folder_does_not_count(tmp_path):
    written(build.series(VOXELS, TURNED), tmp_path)
    for name in (".DS_Store", "._CT000001.dcm", "desktop.ini", "Thumbs.db"):
        (tmp_path / "out" / name).write_bytes(b"\0\5\x16\7" + bytes(200))
    assert mipaffine("resample", tmp_path / "out", tmp_path / "out.nii").stderr == ""
    assert_image(tmp_path / "out.nii", VOXELS, TURNED)
    mipaffine("resample", tmp_path / "in", tmp_path / "out", "--to", "dicom", "--force", "--shape", "8,6,3")
    assert len(list((tmp_path / "out").glob("CT*"))) == 3
