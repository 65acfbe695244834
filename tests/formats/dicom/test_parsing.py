"""Headers that are read one after another are what pydicom makes of each alone."""

import warnings
from pathlib import Path

import dicom_inputs as build
import numpy as np
import pydicom
import pytest
from dicom_inputs import TURNED, VOXELS, save
from pydicom import uid

import mipaffine as ma
from mipaffine.formats.dicom import parsing
from mipaffine.formats.dicom.identity import is_dicom_file


def contents(dataset):
    """Every value's bytes or items, at the top and in the meta information."""
    stored = [part.get_item(tag) for part in (dataset.file_meta, dataset) for tag in sorted(part.keys())]
    return [(each.tag, each.value) for each in stored if each.tag.group != 2 and each.tag != 0x00080005] + [
        each.value for each in dataset.file_meta
    ]


def assert_as_alone(paths):
    parser = parsing.Parser()
    for path in paths:
        with path.open("rb") as ours, path.open("rb") as theirs:
            found = parser.before_pixels(path, ours)
            expected = pydicom.dcmread(theirs, stop_before_pixels=True, force=True, defer_size=2**12)
            assert ours.tell() == theirs.tell(), path
            assert contents(found) == contents(expected), path


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_pydicom_s_own_files_in_any_order():
    data = Path(pydicom.__file__).parent / "data"
    paths = sorted(filter(is_dicom_file, [*data.glob("test_files/*.dcm"), *data.glob("charset_files/*.dcm")]))
    assert len(paths) > 50
    assert_as_alone([*paths, *np.random.default_rng(0).permutation(paths)])


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
def test_elements_that_come_go_and_grow(tmp_path, syntax):
    rng = np.random.default_rng(0)
    slices = build.series(build.noise((4, 4, 40)), TURNED)
    for dataset in slices:
        del dataset[rng.choice(dataset.dir())]
        dataset.update({"SOPClassUID": uid.CTImageStorage, "SOPInstanceUID": uid.generate_uid(None)})
        dataset.update({"Modality": "CT", "SeriesNumber": 1})
        setattr(dataset, rng.choice(["ImageComments", "PatientComments"]), "x" * rng.choice([0, 3, 5000]))
    assert_as_alone(sorted(save(slices, tmp_path, syntax).iterdir()))


def test_what_slices_share_is_parsed_once(tmp_path, monkeypatch):
    parsed = []

    def counting(*arguments):
        for element in pydicom.filereader.data_element_generator(*arguments):
            parsed.append(element)
            yield element

    slices = build.series(build.noise((4, 4, 50)), TURNED)
    monkeypatch.setattr(parsing, "data_element_generator", counting)
    ma.resample(save(slices, tmp_path))
    assert len(slices[0]) < len(parsed) < len(slices) * len(slices[0]) / 4


def test_misspelt_character_set_is_read_and_corrected_quietly(tmp_path):
    for path in save(
        build.series(VOXELS, TURNED, SpecificCharacterSet="ISO_IR 144", PatientName="Фантом"), tmp_path / "in"
    ).iterdir():
        path.write_bytes(path.read_bytes().replace(b"ISO_IR 144", b"ISO-IR 144"))
    with warnings.catch_warnings(action="error"):
        ma.resample_file(tmp_path / "in", tmp_path / "out", to="dicom")
        assert pydicom.dcmread(tmp_path / "out" / "CT000001.dcm").PatientName == "Фантом"


def test_implicit_file_that_says_otherwise_is_read_quietly():
    path = Path(pydicom.__file__).parent / "data" / "test_files" / "SC_rgb_jpeg.dcm"
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert np.asarray(ma.resample(path).dataobj).shape[:2] == (256, 256)
    assert {each.category for each in caught} <= {ma.MipaffineWarning}
