"""Reading DICOM leaves the host alone, and blames the file only for what is wrong with the file."""

import warnings
from pathlib import Path

import dicom_inputs as build
import nibabel as nib
import pydicom
import pytest
from dicom_inputs import TURNED, VOXELS, save
from pydicom.dataelem import RawDataElement
from pydicom.encaps import encapsulate, generate_frames
from pydicom.tag import Tag

import mipaffine as ma
from mipaffine.formats.dicom import frames, parsing, stacks
from mipaffine.formats.dicom.makers import siemens
from mipaffine.formats.vois import rtstruct

RINGS = build.box(TURNED, (1, 4), (2, 5), range(1, 4))


def put(dataset, keyword, value):
    """Bytes as they are, past pydicom's checks."""
    tag = Tag(keyword)
    value += b" " * (len(value) % 2)
    representation = pydicom.datadict.dictionary_VR(tag)
    dataset[tag] = RawDataElement(tag, representation, len(value), value, 0, False, True)
    dataset.set_original_encoding(False, True, dataset._character_set)


def planned(tmp_path):
    slices = build.series(VOXELS, TURNED)
    return save(slices, tmp_path / "ct"), save(build.structure_set({"A": RINGS}, slices), tmp_path / "rs.dcm")


@pytest.mark.parametrize("error", [NameError, MemoryError])
@pytest.mark.parametrize(("module", "name"), [(frames, "_pixel_spacing"), (stacks, "on_grid"), (rtstruct, "_contour")])
def test_our_own_failure_is_not_called_damage(tmp_path, monkeypatch, module, name, error):
    def fail(*arguments):
        raise error("planted")

    ct, structures = planned(tmp_path)
    monkeypatch.setattr(module, name, fail)
    with pytest.raises(error) as caught:
        ma.transform_voi_file(structures, tmp_path / "out.dcm", image=ct)
    assert "damaged" not in str(caught.value)


def test_memory_that_runs_out_in_pydicom_is_not_called_damage(tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise MemoryError

    ct, _ = planned(tmp_path)
    monkeypatch.setattr(parsing, "data_element_generator", fail)
    with pytest.raises(MemoryError):
        ma.resample(ct)


def test_damage_has_pydicom_s_error_as_its_cause(tmp_path):
    path = save(build.series(VOXELS, TURNED)[0], tmp_path / "a.dcm")
    path.write_bytes(path.read_bytes().replace(b"\x28\0\x10\0US", b"\x28\0\x10\0UL"))  # Rows, in two bytes
    with pytest.raises(ma.FormatError, match="a.dcm: this DICOM file is damaged") as caught:
        ma.resample(path)
    assert isinstance(caught.value.__cause__, pydicom.errors.BytesLengthException)


def test_a_threaded_batch_leaves_the_warning_filters_alone(tmp_path):
    planned(tmp_path)
    save(build.mosaic(VOXELS, TURNED), tmp_path / "mosaic.dcm")
    rows = [f"{source},out{row}.nii\n" for row, source in enumerate(["ct", "mosaic.dcm"] * 6)]
    (tmp_path / "jobs.csv").write_text("input,output\n" + "".join(rows))
    ma.batch(tmp_path / "jobs.csv", dry_run=True)  # some packages add filters of their own on import
    before = list(warnings.filters), pydicom.config.settings.reading_validation_mode
    ma.batch(tmp_path / "jobs.csv", jobs=4)
    assert len(list(tmp_path.glob("out*.nii"))) == len(rows)
    assert (warnings.filters, pydicom.config.settings.reading_validation_mode) == before


def test_values_against_the_standard_are_carried_over_without_complaint(tmp_path):
    study, long_text = b"1.02.abc", b"x" * 80
    slices = build.series(VOXELS, TURNED)
    structures = build.structure_set({"A": RINGS}, slices)
    put(structures.StructureSetROISequence[0], "ROIDescription", b"y" * 1100)
    put(structures, "StructureSetLabel", long_text)
    for number, dataset in enumerate(slices):
        put(dataset, "SOPInstanceUID", b"2.25.00%d" % number)
        put(dataset, "StudyInstanceUID", study)
        put(dataset, "AcquisitionNumber", b"1.5")
        for keyword in ("PatientName", "InstitutionName", "PositionReferenceIndicator"):
            put(dataset, keyword, long_text)
    with warnings.catch_warnings(action="ignore"):
        save(slices, tmp_path / "ct")
        save(structures, tmp_path / "rs.dcm")

    with warnings.catch_warnings(action="error"):
        ma.resample_file(tmp_path / "ct", tmp_path / "out", to="dicom")
        ma.transform_voi_file(tmp_path / "rs.dcm", tmp_path / "moved.dcm", image=tmp_path / "ct")
    for path in (tmp_path / "out" / "CT000001.dcm", tmp_path / "moved.dcm"):
        written = pydicom.dcmread(path)
        assert written.get_item("StudyInstanceUID").value == study
        assert written.get_item("PatientName").value == long_text


@pytest.mark.parametrize(
    ("character_set", "name"),
    [("ISO_IR 100", "Bär^Zoë"), ("ISO_IR 144", "Фантом"), (["", "ISO 2022 IR 87"], "Kata^Shiro=模型^試験")],
)
def test_names_keep_their_letters(tmp_path, character_set, name):
    ct = save(build.series(VOXELS, TURNED, SpecificCharacterSet=character_set, PatientName=name), tmp_path / "ct")
    ma.resample_file(ct, tmp_path / "out", to="dicom")
    ma.save_voi(ma.Voi([]), tmp_path / "rs.dcm", ct)
    assert pydicom.dcmread(tmp_path / "out" / "CT000001.dcm").PatientName == name
    assert pydicom.dcmread(tmp_path / "rs.dcm").PatientName == name


@pytest.mark.parametrize("ending", [b"", b"\xff\xd9"])
@pytest.mark.parametrize(
    ("method", "dtype", "bits"),
    [("+e1", "u2", 16), ("+e1", "u2", 12), ("+e1", "i2", 12), ("+e1", "u1", 8), ("+eb", "u1", 8), ("+ee", "u2", 12)],
)
def test_a_jpeg_that_is_cut_off_within_a_whole_file_is_refused(tmp_path, method, dtype, bits, ending):
    values = build.noise((32, 32, 1)).astype(dtype)
    path = save(build.series(values, TURNED, "MR", BitsStored=bits, HighBit=bits - 1)[0], tmp_path / "a.dcm")
    build.tool("dcmcjpeg", method, path, path)
    dataset = pydicom.dcmread(path)
    (frame,) = generate_frames(dataset.PixelData, number_of_frames=1)
    dataset.PixelData = encapsulate([frame[: len(frame) // 2] + ending])
    dataset.save_as(path)
    with pytest.raises(ma.FormatError, match="damaged or cut off"):
        ma.resample(path)


@pytest.mark.parametrize(("dtype", "bits", "last"), [("u2", 16, 2**15), ("u2", 12, 2**11), ("i2", 12, -(2**11))])
def test_a_jpeg_may_end_in_grey(tmp_path, dtype, bits, last):
    values = build.noise((32, 32, 1)).astype(dtype)
    values[:, 20:] = last
    path = save(build.series(values, TURNED, BitsStored=bits, HighBit=bits - 1)[0], tmp_path / "a.dcm")
    build.tool("dcmcjpeg", path, path)
    ma.resample_file(path, tmp_path / "out.nii")
    build.assert_image(tmp_path / "out.nii", values, TURNED)


@pytest.mark.filterwarnings("ignore:The DICOM readers are highly experimental")
@pytest.mark.parametrize("name", ["csa2_b0.bin", "csa2_b1000.bin"])
def test_a_scanner_s_csa_header_reads_as_in_nibabel(name):
    from nibabel.nicom import csareader

    header = (Path(nib.__file__).parent / "nicom" / "tests" / "data" / name).read_bytes()
    ours, theirs = siemens.csa_fields(header), csareader.read(header)
    assert list(ours) == list(theirs["tags"])
    assert list(map(int, ours["NumberOfImagesInMosaic"])) == [csareader.get_n_mosaic(theirs)]
    assert list(map(float, ours["SliceNormalVector"])) == csareader.get_slice_normal(theirs).tolist()
