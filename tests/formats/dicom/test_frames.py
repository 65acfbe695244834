"""Where frames lie, what they hold, in what order they come, and what is refused by name."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_inputs import (
    CORONAL,
    FEET_FIRST,
    LPS_TO_RAS,
    OBLIQUE,
    OTHER_FRAME,
    PRONE,
    SAGITTAL,
    SHAPE,
    STRAIGHT,
    TURNED,
    VOLUMES,
    VOXELS,
    assert_image,
    attempt,
    block,
    centres,
    code,
    dcm2niix,
    dose,
    enhanced,
    item,
    mipaffine,
    mosaic,
    noise,
    placed,
    ramp,
    save,
    segmentation,
    series,
    stored_ramp,
    time_series,
    tool,
)
from helpers import voxels
from pydicom import uid
from scipy.interpolate import RegularGridInterpolator

import mipaffine as ma


def assert_read(path, expected, affine, **options):
    image = ma.resample(path, **options)
    np.testing.assert_allclose(image.affine, LPS_TO_RAS @ affine, atol=1e-5)
    np.testing.assert_allclose(image.get_fdata(), expected, rtol=1e-9)
    return image


@pytest.mark.parametrize("axes", [PRONE, FEET_FIRST, CORONAL, SAGITTAL, OBLIQUE])
def test_orientations_agree_with_dcm2niix(tmp_path, axes):
    affine = placed((1.5, 2, 3), (-10, 20, -30), axes)
    source = save(series(VOXELS, affine, RescaleIntercept=-1024), tmp_path / "in", uid.ImplicitVRLittleEndian)
    assert_image(dcm2niix(source, tmp_path / "check"), assert_read(source, VOXELS - 1024.0, affine).get_fdata(), affine)


@pytest.mark.parametrize("names", [["siemens_dwi_0", "siemens_dwi_1000"], ["philips_mprage"]])
def test_scanners_files_agree_with_dcm2niix(tmp_path, names):
    """nibabel ships a real mosaic series and an enhanced image."""
    (tmp_path / "in").mkdir()
    for name in names:
        packed = Path(nib.__file__).parent / "nicom" / "tests" / "data" / f"{name}.dcm.gz"
        (tmp_path / "in" / name).write_bytes(gzip.decompress(packed.read_bytes()))
    mipaffine("resample", tmp_path / "in", tmp_path / "out.nii")
    ours = nib.load(tmp_path / "out.nii")
    assert_image(dcm2niix(tmp_path / "in", tmp_path / "check"), ours.get_fdata(), LPS_TO_RAS @ ours.affine)


@pytest.mark.parametrize("command", ["dcmcjpeg", "dcmcjpls", "dcmcrle", "dcmconv +tb", "dcmconv +td", "dcmconv +ti -F"])
def test_every_encoding_gives_the_same_values(tmp_path, command):
    """Signed, inverted for display and rescaled: ITK would have its own way with each."""
    stored, source = VOXELS.astype(np.int16) - 900, tmp_path / "coded"
    image = enhanced(stored, TURNED, rescales=[(0.5, k) for k in range(5)])
    image.PhotometricInterpretation = "MONOCHROME1"
    tool(*command.split(), save(image, tmp_path / "plain.dcm"), source)
    assert_read(source, stored * 0.5 + np.arange(5), TURNED)


@pytest.mark.parametrize("high_bit", [11, 15])
def test_bits_outside_the_stored_ones_do_not_count(tmp_path, high_bit):
    values = VOXELS.astype(np.int16) - 1000
    words = ((values & 0xFFF) | 0x5000 if high_bit == 11 else values << 4 | 5).astype(np.int16)
    assert_read(save(series(words, TURNED, BitsStored=12, HighBit=high_bit), tmp_path / "in"), values, TURNED)


def test_whole_values_get_the_narrowest_type(tmp_path):
    slices = series(VOXELS, TURNED, BitsStored=12, HighBit=11, RescaleIntercept=-1024)
    assert voxels(assert_read(save(slices, tmp_path / "in"), VOXELS - 1024.0, TURNED)).dtype == np.int16


def test_modality_lookup_table(tmp_path):
    table = item(LUTDescriptor=[2000, 0, 16], ModalityLUTType="US")
    table.add_new("LUTData", "OW", (np.arange(2000, dtype="<u2") * 7).tobytes())
    assert_read(save(series(VOXELS, TURNED, "MR", ModalityLUTSequence=[table]), tmp_path / "in"), VOXELS * 7, TURNED)


def test_real_world_value_mapping_is_named(tmp_path):
    mapping = item(RealWorldValueSlope=0.25, MeasurementUnitsCodeSequence=[code("ms", "millisecond", "UCUM")])
    source = save(series(VOXELS, TURNED, "MR", RealWorldValueMappingSequence=[mapping]), tmp_path / "in")
    with pytest.warns(ma.MipaffineWarning, match=r"Real World Value Mapping.* 0.25 .*millisecond"):
        assert_read(source, VOXELS, TURNED)


def test_mosaic_follows_its_slice_normal_through_time(tmp_path):
    backwards, volumes = TURNED @ np.diag([1, 1, -1, 1]), noise((8, 6, 5, 3))
    source = save([mosaic(volumes[..., t], backwards, t) for t in range(3)], tmp_path / "in")
    mipaffine("resample", source, tmp_path / "out.nii")
    assert_image(tmp_path / "out.nii", volumes, backwards)
    assert nib.load(tmp_path / "out.nii").header.get_zooms()[3] == 2


def test_dose_that_runs_backwards_and_in_other_units(tmp_path):
    backwards = TURNED @ np.diag([1, 1, -1, 1])
    dataset = dose(VOXELS, backwards, 0.01)
    dataset.DoseUnits = "RELATIVE"
    assert "RELATIVE" in mipaffine("resample", save(dataset, tmp_path / "dose.dcm"), tmp_path / "out.nii").stderr
    assert_image(tmp_path / "out.nii", VOXELS * 0.01, backwards)


@pytest.mark.parametrize("step", [3, -3])
def test_nuclear_medicine_volume_lies_where_itk_puts_it(tmp_path, step):
    import SimpleITK as sitk

    image = dose(VOXELS, TURNED, 1)
    detector = item(
        ImagePositionPatient=image.ImagePositionPatient, ImageOrientationPatient=image.ImageOrientationPatient
    )
    del image.ImagePositionPatient, image.ImageOrientationPatient, image.DoseGridScaling, image.GridFrameOffsetVector
    image.update({"SOPClassUID": uid.NuclearMedicineImageStorage, "Modality": "NM", "SpacingBetweenSlices": step})
    image.update({"ImageType": ["ORIGINAL", "PRIMARY", "RECON TOMO"], "DetectorInformationSequence": [detector]})
    image.update({"SliceVector": [1, 2, 3, 4, 5], "FrameIncrementPointer": pydicom.tag.Tag("SliceVector")})
    mipaffine("resample", save(image, tmp_path / "nm.dcm"), tmp_path / "out.nii")
    affine = TURNED @ np.diag([1, 1, step / 3, 1])
    assert_image(tmp_path / "out.nii", VOXELS, affine)
    sitk.WriteImage(sitk.ReadImage(tmp_path / "nm.dcm"), tmp_path / "itk.nii")
    assert_image(tmp_path / "itk.nii", VOXELS, affine)


# Time


def test_volumes_are_ordered_by_time_across_midnight(tmp_path):
    slices = time_series(VOLUMES, TURNED)
    for dataset in slices:
        moment = ["20240102235957", "20240103000000", "20240103000003"][dataset.TemporalPositionIdentifier - 1]
        dataset.AcquisitionDate, dataset.AcquisitionTime, dataset.InstanceNumber = moment[:8], moment[8:], 1
        del dataset.TemporalPositionIdentifier, dataset.AcquisitionNumber
    assert assert_read(save(slices, tmp_path / "in"), VOLUMES, TURNED).header.get_zooms()[3] == 3


def test_enhanced_frames_give_their_time_step(tmp_path):
    image = enhanced(VOLUMES, TURNED, order=[(k, t) for k in (3, 0, 4, 1, 2) for t in (2, 0, 1)])
    for frame in image.PerFrameFunctionalGroupsSequence:
        (content,) = frame.FrameContentSequence
        content.FrameAcquisitionDateTime = f"202401020910{1.5 * content.TemporalPositionIndex:09.6f}+0100"
    assert assert_read(save(image, tmp_path / "in.dcm"), VOLUMES, TURNED).header.get_zooms()[3] == 1.5


def test_a_lost_volume_is_named_and_leaves_no_time_step(tmp_path):
    slices = [each for each in time_series(noise((*SHAPE, 4)), TURNED) if each.TemporalPositionIdentifier != 2]
    assert "volumes are missing" in mipaffine("resample", save(slices, tmp_path / "in"), tmp_path / "out.nii").stderr
    assert nib.load(tmp_path / "out.nii").header["pixdim"][4] == 0


def test_echoes_are_a_fourth_axis_but_do_not_share_it(tmp_path):
    echoes = [s for n, time in enumerate((80, 10, 30)) for s in series(VOLUMES[..., n], TURNED, "MR", EchoTime=time)]
    with pytest.warns(ma.MipaffineWarning, match="echoes at 10, 30, 80 ms"):
        assert_read(save(echoes, tmp_path / "echoes"), VOLUMES[..., [1, 2, 0]], TURNED)
    first, second = time_series(VOLUMES, TURNED), time_series(VOLUMES + 1, TURNED)
    for dataset in second:
        dataset.EchoTime = 50
    with pytest.raises(ma.FormatError, match=r"1:2 \(echo time 50 ms"):
        ma.resample(save(first + second, tmp_path / "both"))
    assert_read(tmp_path / "both", VOLUMES + 1, TURNED, series="1:2")


def test_magnitude_and_phase_are_not_a_time_series(tmp_path):
    slices = [
        s
        for n, k in enumerate("MP")
        for s in series(VOLUMES[..., n], TURNED, "MR", ImageType=["ORIGINAL", "PRIMARY", k])
    ]
    source = save(slices, tmp_path / "in")
    assert "image type ORIGINAL PRIMARY P" in attempt("resample", source, tmp_path / "out.nii").stderr
    assert "1:2" in mipaffine("info", source).stdout
    assert_read(source, VOLUMES[..., 1], TURNED, series="1:2")


# Uneven slices


@pytest.mark.filterwarnings("ignore:.*true positions")
@pytest.mark.parametrize("interp", ["linear", "nearest"])
@pytest.mark.parametrize("turn", [(0, 0, 25), (17, -24, 9)])
def test_uneven_slices_are_interpolated_once(tmp_path, engine, interp, turn):
    """On noise, a second interpolation would show. SciPy interpolates on the true positions."""
    levels, data = np.array([0, 0.7, 1.4, 2.1, 3.37, 3.9, 6.2, 8.5]), noise((14, 12, 8))
    source, push = save(series(data, TURNED, levels=levels), tmp_path / "in"), ma.TransMatrix.from_params(rotate=turn)
    result = ma.resample(source, push, fit=True, spacing=1.3, interp=interp, dtype="float64", fill=-1, engine=engine)
    to_source = np.linalg.inv(np.asarray(push) @ LPS_TO_RAS @ TURNED) @ result.affine
    exact = RegularGridInterpolator((np.arange(14), np.arange(12), levels), data * 1.0, interp, False)
    expected = exact(places := centres(result.shape, to_source))
    inside = np.isfinite(expected)
    assert inside.sum() > 4000
    np.testing.assert_allclose(result.get_fdata()[inside], expected[inside], atol=1e-3)
    assert (result.get_fdata()[(places[..., 2] < -0.36) | (places[..., 2] > 9.66)] == -1).all()


@pytest.mark.filterwarnings("ignore:.*true positions")
@pytest.mark.parametrize("options", [{}, {"interp": "lagrange3"}, {"header_only": True}])
def test_uneven_slices_get_an_even_grid_of_their_finest_step(tmp_path, options):
    levels, fine = [0, 0.5, 1, 2, 4], STRAIGHT @ np.diag([1, 1, 0.5, 1])
    source = save(series(stored_ramp(SHAPE, STRAIGHT, levels), STRAIGHT, levels=levels), tmp_path / "in")
    assert_read(source, ramp(centres((8, 6, 9), fine)), fine, **options)


# Segmentations


def test_segmentation_keeps_its_empty_planes_and_is_not_blended(tmp_path):
    labels = block((7, 5, 6), (1, 4), (1, 3), (0, 1)) + 3 * block((7, 5, 6), (2, 7), (2, 5), (5, 6))
    source = save(segmentation(labels, TURNED, series(VOXELS, TURNED)), tmp_path / "seg.dcm")
    assert_read(source, labels, TURNED)
    assert set(np.unique(ma.resample(source, rotate=(5, 10, 15), spacing=0.5).dataobj)) == {0, 1, 3}


def test_overlapping_segments_are_named(tmp_path):
    labels = block((8, 8, 2), (1, 4), (1, 3), (0, 1)) + 2 * block((8, 8, 2), (4, 7), (2, 5), (0, 1))
    dataset = segmentation(labels, TURNED, series(VOXELS, TURNED))
    dataset.PixelData = b"\xff" * 8 + dataset.PixelData[8:]
    with pytest.warns(ma.MipaffineWarning, match="overlap.*Segment 1.*Segment 2"):
        assert_read(save(dataset, tmp_path / "seg.dcm"), np.maximum(labels[:, :, :1], 1), TURNED)


# Refusals


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("ImagePositionPatient", None, "without a position"),
        ("ImagePositionPatient", [0, 20, -24], "Image Position .* aside"),
        ("ImagePositionPatient", [-10, 20, -30], "is repeated in 2 frames"),
        ("ImageOrientationPatient", [0, 1, 0, 1, 0, 0], "orientation 0 1 0 1 0 0"),
        ("ImageOrientationPatient", [0] * 6, "Image Orientation"),
        ("PixelSpacing", [2, 1.6], "pixel spacing 1.6 x 2"),
        ("PixelSpacing", [2, -1], "Pixel Spacing"),
        ("PixelSpacing", [2], "Pixel Spacing"),
        ("FrameOfReferenceUID", OTHER_FRAME, "frame of reference"),
        ("RescaleSlope", 0, "Rescale Slope"),
        ("BitsAllocated", 24, "Bits Allocated"),
        ("NumberOfFrames", 2**31 - 1, "limit of 1 to 200,000 frames"),
        ("PixelData", b"12", "bytes of pixels"),
    ],
)
def test_a_slice_that_does_not_fit_is_refused_by_name(tmp_path, keyword, value, message):
    slices = series(VOXELS, STRAIGHT)
    setattr(slices[2], keyword, value)
    with pytest.raises(ma.FormatError, match=message):
        ma.resample(save(slices, tmp_path / "in"))


@pytest.mark.parametrize(
    ("keyword", "value"),
    [("DoseGridScaling", None), ("GridFrameOffsetVector", None), ("GridFrameOffsetVector", [5, 8, 11, 14, 17])],
)
def test_a_dose_that_cannot_be_placed_or_scaled_is_refused(tmp_path, keyword, value):
    dataset = dose(VOXELS, STRAIGHT, 0.01)
    setattr(dataset, keyword, value)
    with pytest.raises(ma.FormatError, match=pydicom.datadict.dictionary_description(keyword)):
        ma.resample(save(dataset, tmp_path / "dose.dcm"))
