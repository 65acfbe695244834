"""Folders as archives and planning systems export them."""

import json
import re

import numpy as np
import pytest
from dicom_inputs import (
    CORONAL,
    LPS_TO_RAS,
    SHAPE,
    STRAIGHT,
    TURNED,
    VOXELS,
    attempt,
    dose,
    instance,
    mipaffine,
    noise,
    placed,
    save,
    series,
    tool,
)
from helpers import voxels
from pydicom import uid

import mipaffine as ma
from mipaffine.formats.dicom import folders


def test_an_archive_export(tmp_path):
    """Nested, with a copy of one slice, a scout, a report, a DICOMDIR and files that are not DICOM."""
    root, slices = tmp_path / "cd", series(VOXELS, TURNED, number=3, SeriesDescription="Chest")
    scout = series(
        noise((9, 9, 1)), placed((2, 2, 1), (0, 0, 0), CORONAL), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]
    )
    for index, dataset in enumerate(slices + scout):
        save(dataset, root / "DICOM" / f"S{dataset.SeriesNumber}" / f"I{index}")
    tool("dcmmkdir", "+r", "+id", root, "+D", root / "DICOMDIR", "DICOM")
    save(slices[1], root / "DICOM" / "copy.dcm", uid.ImplicitVRLittleEndian)
    save(instance(uid.RTPlanStorage, "RTPLAN", 9), root / "plan.dcm")
    (root / "README.TXT").write_text("viewer")
    (root / "._I1.dcm").write_bytes(b"\0\5\x16\7")
    (root / "DICOM" / "loop").symlink_to(root)
    for source in (root, root / "DICOMDIR"):
        np.testing.assert_array_equal(voxels(ma.resample(source)), VOXELS)
    facts = json.loads(mipaffine("info", root, "--json").stdout)
    assert facts["shape"] == list(SHAPE)
    assert [(row["number"], row["modality"], row["frames"]) for row in facts["series"]] == [
        ("1", "CT", 1),
        ("3", "CT", 5),
        ("9", "RTPLAN", 0),
    ]
    (root / "DICOM" / "S3" / "I4").unlink()
    with pytest.warns(ma.MipaffineWarning, match="missing.*DICOM/S3/I4"):
        ma.resample(root)


@pytest.mark.parametrize("compress", [False, True])
def test_an_end_slice_cut_off_anywhere_is_never_passed_over(tmp_path, compress):
    *others, last = series(VOXELS, STRAIGHT)
    source = save(others, tmp_path / "in")
    path = save(last, source / "last.dcm")
    if compress:
        tool("dcmcjpeg", path, path)
    data = path.read_bytes()
    for length in (*range(0, len(data), 7), len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(ma.FormatError, match=r"last\.dcm.*cut off"):
            ma.resample(source)
    assert attempt("info", source).exit_code == 1


def test_damage_in_another_series_is_a_warning(tmp_path):
    source = save(series(VOXELS, STRAIGHT), tmp_path / "in")
    other = save(dose(VOXELS, STRAIGHT, 0.01), source / "dose.dcm")
    other.write_bytes(other.read_bytes()[:-9])
    with pytest.warns(ma.MipaffineWarning, match=r"left out .*dose\.dcm"):
        np.testing.assert_array_equal(voxels(ma.resample(source)), VOXELS)


def test_one_uid_for_other_pixels_is_refused(tmp_path):
    slices = series(VOXELS, STRAIGHT, SOPInstanceUID="2.25.7")
    np.testing.assert_array_equal(voxels(ma.resample(source := save(slices, tmp_path / "in"))), VOXELS)
    slices[0].PixelData = slices[1].PixelData
    save(slices[0], source / "other.dcm")
    with pytest.raises(ma.FormatError, match="other pixels"):
        ma.resample(source)


def test_several_series_are_listed_and_chosen(tmp_path):
    first, second = series(VOXELS, STRAIGHT, SeriesDescription="Plain"), series(VOXELS + 1, TURNED, number=2)
    source = save([*first, *second, dose(VOXELS, STRAIGHT, 0.5)], tmp_path / "in")
    with pytest.raises(ma.FormatError, match=r"2 DICOM series: 1 \(CT 'Plain'\), 2 .*series="):
        ma.resample(source)
    with pytest.raises(ma.OptionError, match="no series match '7'"):
        ma.resample(source, series=7)
    assert re.search(r"80 +RTDOSE +1 +5 +2.25.3080", mipaffine("info", source).stdout)
    assert "dose in Gy" in mipaffine("info", source, "--series", 80).stdout
    np.testing.assert_array_equal(voxels(ma.resample(source, series="plain")), VOXELS)
    onto = ma.resample(next(source.glob("RTDOSE*")), like=source, series=2)
    np.testing.assert_allclose(onto.affine, LPS_TO_RAS @ TURNED, atol=1e-5)
    with pytest.raises(ma.OptionError, match="not DICOM"):
        ma.resample(onto, series=2)


def test_the_folder_s_own_series_comes_before_those_below_it(tmp_path):
    save(series(VOXELS + 1, TURNED, number=2), tmp_path / "in" / "earlier")
    np.testing.assert_array_equal(voxels(ma.resample(save(series(VOXELS, STRAIGHT), tmp_path / "in"))), VOXELS)


def test_doses_of_one_series_are_not_stacked(tmp_path):
    source = save([dose(VOXELS, STRAIGHT, 0.5), dose(VOXELS, STRAIGHT, 2)], tmp_path / "in")
    with pytest.raises(ma.FormatError, match=r"80:1 \(.*RTDOSE"):
        ma.resample(source)


def test_too_many_files_are_refused_before_any_is_read(tmp_path, monkeypatch):
    source = save(series(VOXELS, STRAIGHT), tmp_path / "in")
    monkeypatch.setattr(folders, "MOST_FILES", 4)
    monkeypatch.delattr(folders, "read_header")
    with pytest.raises(ma.FormatError, match="limit of 4 files"):
        ma.resample(source)


def test_an_object_without_pixels_is_called_what_it_is(tmp_path):
    plan = save(instance(uid.RTPlanStorage, "RTPLAN", 9), tmp_path / "plan.dcm")
    assert "DICOM RT Plan" in mipaffine("info", plan).stdout
    for load in (ma.resample, ma.load_vois, ma.load_transform):
        with pytest.raises(ma.FormatError, match="this is a DICOM RT Plan"):
            load(plan)
