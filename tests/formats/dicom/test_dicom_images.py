"""DICOM images, doses, segmentations and registrations through the `mipaffine` command. Sections are of PS3.3."""

import re

import nibabel as nib
import numpy as np
import pydicom
from dicom_inputs import (
    CORONAL,
    FRAME,
    OBLIQUE,
    OTHER_FRAME,
    SHAPE,
    STUDY,
    assert_image,
    block,
    box,
    centres,
    dcm2niix,
    dose,
    enhanced,
    message_of,
    mipaffine,
    mosaic,
    noise,
    placed,
    ramp,
    registration,
    save,
    save_nifti,
    segmentation,
    series,
    stored_ramp,
    structure_set,
    time_series,
    tool,
    validation_errors,
)

STRAIGHT = placed((1.5, 2, 3), (-10, 20, -30))
TURNED = placed((1.5, 2, 3), (-10, 20, -30), OBLIQUE)
VOXELS = noise(SHAPE)
VOLUMES = noise((*SHAPE, 3))

# A regular grid that lies within the first five slices of STRAIGHT.
REGULAR_SHAPE, REGULAR = (6, 5, 11), placed((1.5, 2, 1), (-9, 21, -29))


def converted(source, tmp_path, *flags, name="out.nii.gz"):
    mipaffine("resample", source, tmp_path / name, *flags)
    return tmp_path / name


def onto_regular_grid(tmp_path):
    like = save_nifti(np.zeros(REGULAR_SHAPE, np.uint8), REGULAR, tmp_path / "regular.nii")
    return "--like", like, "--dtype", "float32"


def assert_ramp(path):
    assert_image(path, ramp(centres(REGULAR_SHAPE, REGULAR)), REGULAR, tolerance=0.51)


# Enhanced multi-frame images


def test_enhanced_time_series_is_4d(tmp_path):
    """Five positions at three temporal indices are 8x6x5x3, not 15 slices (C.7.6.17; dcm2niix agrees)."""
    source = save(enhanced(VOLUMES, TURNED), tmp_path / "in" / "enhanced.dcm")
    assert_image(converted(source, tmp_path), VOLUMES, TURNED)


def test_enhanced_frames_out_of_order(tmp_path):
    """Each frame lies at its own Plane Position, in 1.5x2x3 mm voxels (C.7.6.16.2.3; dcm2niix agrees)."""
    interleaved = [(k, 0) for k in (0, 2, 4, 1, 3)]
    source = save(enhanced(VOXELS, TURNED, order=interleaved), tmp_path / "in" / "enhanced.dcm")
    assert_image(converted(source, tmp_path), VOXELS, TURNED)


def test_enhanced_frames_with_a_gap(tmp_path):
    """A linear ramp sampled at the frames' true positions comes back as that ramp (closed form)."""
    levels = [0, 1, 2, 4, 5]
    source = save(enhanced(stored_ramp(SHAPE, STRAIGHT, levels), STRAIGHT, levels=levels), tmp_path / "enhanced.dcm")
    assert_ramp(converted(source, tmp_path, *onto_regular_grid(tmp_path)))


def test_enhanced_frames_have_their_own_rescale(tmp_path):
    """A value is stored * slope + intercept, with its own frame's pair (C.7.6.16.2.9; highdicom agrees)."""
    rescales = [(1, 0), (0.5, 10), (2, -5), (0.25, 0), (3, 1)]
    slopes, intercepts = np.transpose(rescales)
    source = save(enhanced(VOXELS, TURNED, rescales=rescales), tmp_path / "in" / "enhanced.dcm")
    assert_image(converted(source, tmp_path), VOXELS * slopes + intercepts, TURNED)


# RT Dose


def test_dose_is_in_gray(tmp_path):
    """The dose is stored * Dose Grid Scaling, at most 59.82 Gy here (C.8.8.3.4; plastimatch agrees)."""
    stored = VOXELS.astype(np.uint32) * 1000
    source = save(dose(stored, STRAIGHT, 3e-5), tmp_path / "dose.dcm")
    assert_image(converted(source, tmp_path), stored * 3e-5, STRAIGHT)


def test_dose_with_uneven_offsets(tmp_path):
    """Planes lie 0, 3, 4.5, 6 and 12 mm from the first, so a ramp comes back (C.8.8.3.2 a; closed form)."""
    levels = np.array([0, 1, 1.5, 2, 4])
    stored = stored_ramp(SHAPE, STRAIGHT, levels)
    source = save(dose(stored, STRAIGHT, 1, offsets=3 * levels), tmp_path / "dose.dcm")
    assert_ramp(converted(source, tmp_path, *onto_regular_grid(tmp_path)))


def test_dose_with_absolute_offsets(tmp_path):
    """Offsets that start at the position's z are z coordinates, so a ramp comes back (C.8.8.3.2 b; closed form)."""
    levels = np.array([0, 2, 3, 3.5, 4])
    stored = stored_ramp(SHAPE, STRAIGHT, levels)
    source = save(dose(stored, STRAIGHT, 1, offsets=-30 + 3 * levels), tmp_path / "dose.dcm")
    assert_ramp(converted(source, tmp_path, *onto_regular_grid(tmp_path)))


# Classic series


def test_siemens_mosaic_is_a_volume(tmp_path):
    """A 24x24 picture with five tiles in use is an 8x8x5 volume (dcm2niix agrees)."""
    voxels = noise((8, 8, 5))
    source = save([mosaic(voxels, TURNED)], tmp_path / "in")
    assert_image(converted(source, tmp_path), voxels, TURNED)


def test_repeated_positions_are_4d(tmp_path):
    """Five positions taken three times, 2 s apart, are 8x6x5x3 with a 2 s step (dcm2niix agrees)."""
    output = converted(save(time_series(VOLUMES, TURNED), tmp_path / "in"), tmp_path)
    assert_image(output, VOLUMES, TURNED)
    assert nib.load(output).header.get_zooms()[3] == 2


def test_monochrome1_keeps_its_values(tmp_path):
    """MONOCHROME1 only says how to display, so values stay stored - 1024 (C.7.6.3.1.2; dcm2niix agrees)."""
    slices = series(VOXELS, STRAIGHT, PhotometricInterpretation="MONOCHROME1", RescaleIntercept=-1024)
    assert_image(converted(save(slices, tmp_path / "in"), tmp_path), VOXELS - 1024.0, STRAIGHT)


def test_pet_slices_have_their_own_slopes(tmp_path):
    """A value is stored * its own slice's Rescale Slope (C.8.9.4; dcm2niix agrees)."""
    slices, slopes = series(VOXELS, STRAIGHT, "PT"), [1, 0.37, 2.5, 0.004, 11]
    for dataset, slope in zip(slices, slopes, strict=True):
        dataset.RescaleSlope = slope
    assert_image(converted(save(slices, tmp_path / "in"), tmp_path), VOXELS * np.array(slopes), STRAIGHT)


def test_lossless_jpeg_is_decoded(tmp_path):
    """Lossless JPEG, as archives send it, gives the voxels that went into dcmcjpeg."""
    (tmp_path / "in").mkdir()
    for file in save(series(VOXELS, STRAIGHT), tmp_path / "plain").iterdir():
        tool("dcmcjpeg", file, tmp_path / "in" / file.name)
    assert_image(converted(tmp_path / "in", tmp_path), VOXELS, STRAIGHT)


def test_gantry_tilt_is_a_shear(tmp_path):
    """Tilted slices step along the table, not along their normal, so the affine is sheared (C.7.6.2.1.1)."""
    tilted = placed((1.5, 2, 3), (-10, 20, -30), np.array([[1, 0, 0], [0, 0.96, -0.28], [0, 0, 1]]))
    source = save(series(VOXELS, tilted, GantryDetectorTilt=16.26), tmp_path / "in")
    assert_image(converted(source, tmp_path), VOXELS, tilted)


def test_uneven_slices(tmp_path):
    """A linear ramp on slices 3, 1.5, 1.5 and 6 mm apart comes back as that ramp (closed form)."""
    levels = [0, 1, 1.5, 2, 4]
    source = save(series(stored_ramp(SHAPE, STRAIGHT, levels), STRAIGHT, levels=levels), tmp_path / "in")
    assert_ramp(converted(source, tmp_path, *onto_regular_grid(tmp_path)))


def test_missing_slice_is_named(tmp_path):
    """The ramp comes back (closed form), and the warning says where the gap is."""
    slices = series(stored_ramp((8, 6, 7), STRAIGHT), STRAIGHT)
    del slices[2]
    result = mipaffine("resample", save(slices, tmp_path / "in"), tmp_path / "out.nii", *onto_regular_grid(tmp_path))
    assert re.search("missing.* gap of 6 mm between .* at -27 mm and .* at -21 mm", result.stderr)
    assert_ramp(tmp_path / "out.nii")


def test_image_without_geometry_is_never_silent(tmp_path):
    """There is no right place (C.7.6.2), so a warning must say that the geometry is absent."""
    (picture,) = series(VOXELS[:, :, :1], STRAIGHT, SOPClassUID=pydicom.uid.SecondaryCaptureImageStorage)
    del picture.ImagePositionPatient, picture.ImageOrientationPatient, picture.PixelSpacing, picture.SliceThickness
    result = mipaffine("resample", save(picture, tmp_path / "picture.dcm"), tmp_path / "out.nii")
    assert re.search("position|orientation|spacing|geometry", message_of(result, tmp_path))


def test_series_without_pixel_spacing_is_never_silent(tmp_path):
    """Pixel Spacing is required (C.7.6.2) and 1 mm is a guess, so a warning must name it."""
    slices = series(VOXELS, STRAIGHT)
    for dataset in slices:
        del dataset.PixelSpacing
    result = mipaffine("resample", save(slices, tmp_path / "in"), tmp_path / "out.nii")
    assert re.search("pixel ?(spacing|size)", message_of(result, tmp_path))


# Folders


def test_planning_export_reads_as_its_ct(tmp_path):
    """A folder of CT slices, a dose and a structure set gives the CT's own voxels and place."""
    slices = series(VOXELS, STRAIGHT)
    structures = structure_set({"Body": box(STRAIGHT, (1, 7), (1, 5), range(5))}, slices)
    source = save([*slices, dose(noise((4, 4, 3), 1), TURNED, 0.01), structures], tmp_path / "in")
    assert_image(converted(source, tmp_path), VOXELS, STRAIGHT)


def test_series_is_chosen_by_number_uid_or_description(tmp_path):
    """Each way of naming the second of three series gives that series' own voxels and place."""
    wanted = series(VOXELS, TURNED, number=5, SeriesDescription="Chest venous")
    before = series(noise(SHAPE, 1), STRAIGHT, number=2, SeriesDescription="Chest plain")
    after = series(noise((8, 6, 7), 2), STRAIGHT, number=15, SeriesDescription="Chest late")
    source = save(before + wanted + after, tmp_path / "in")
    for index, choice in enumerate((5, wanted[0].SeriesInstanceUID, "Chest venous")):
        assert_image(converted(source, tmp_path, "--series", choice, name=f"{index}.nii"), VOXELS, TURNED)


def test_localizer_within_the_series(tmp_path):
    """The axial stack without the localizer, as dcm2niix splits it."""
    kind = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    localizer = series(noise((12, 12, 1)), placed((2, 2, 1), (-15, 25, -10), CORONAL), ImageType=kind, InstanceNumber=0)
    mipaffine("resample", save(localizer + series(VOXELS, STRAIGHT), tmp_path / "in"), tmp_path / "out.nii")
    assert_image(tmp_path / "out.nii", VOXELS, STRAIGHT)


def test_series_in_a_nested_folder(tmp_path):
    """The one series two folders down, as dcm2niix finds it."""
    save(series(VOXELS, STRAIGHT), tmp_path / "in" / "ST0001" / "SE0002")
    mipaffine("resample", tmp_path / "in", tmp_path / "out.nii")
    assert_image(tmp_path / "out.nii", VOXELS, STRAIGHT)


# Segmentations and registrations


def test_segmentation_reads_as_labels(tmp_path):
    """Each frame marks its Segment Number at its own position; absent frames are 0 (C.8.20.2; highdicom agrees)."""
    labels = block(SHAPE, (1, 4), (1, 3), (1, 3)) + 2 * block(SHAPE, (4, 7), (2, 5), (2, 4))
    slices = series(VOXELS, STRAIGHT)
    source = save(segmentation(labels, STRAIGHT, slices), tmp_path / "seg.dcm")
    assert_image(converted(source, tmp_path, "--like", save(slices, tmp_path / "ct")), labels, STRAIGHT)


def test_registration_moves_a_series(tmp_path):
    """The matrix pushes the moving frame's LPS points into the file's own frame (C.20.2.1.1; closed form)."""
    push = nib.affines.from_matvec(OBLIQUE, (4, -7, 10))
    moving_grid, fixed_grid = placed((2, 2, 3), (-19, -19, -18)), placed((1.5, 2, 2), (-1, -12, 6))
    slices = series(stored_ramp((20, 20, 13), moving_grid), moving_grid, "MR", 2, FrameOfReferenceUID=OTHER_FRAME)
    moving, fixed = save(slices, tmp_path / "moving"), save(series(VOXELS, fixed_grid), tmp_path / "fixed")
    matrices = save(registration({FRAME: [np.eye(4)], OTHER_FRAME: [push]}), tmp_path / "reg.dcm")
    output = converted(moving, tmp_path, "-t", f"dicom:{matrices}", "--like", fixed, "--dtype", "float32")
    assert_image(output, ramp(centres(SHAPE, np.linalg.inv(push) @ fixed_grid)), fixed_grid, tolerance=0.05)


def test_registration_is_not_called_damaged(tmp_path):
    """A Spatial Registration that dciodvfy accepts is whole, so `info` describes it."""
    push = nib.affines.from_matvec(np.eye(3), (4, -7, 10))
    source = save(registration({FRAME: [np.eye(4)], OTHER_FRAME: [push]}), tmp_path / "reg.dcm")
    assert mipaffine("info", source).stdout


# Writing a series


def test_written_series_matches_the_nifti_output(tmp_path):
    """dcm2niix reads the written series to the voxels and the affine of the same command's NIfTI output."""
    source = save(series(VOXELS, TURNED, RescaleIntercept=-1024), tmp_path / "in")
    flags = ("--rotate", "0,0,20", "--translate", "1,-2,0.5", "--spacing", "1,1.25,2")
    nifti = nib.load(converted(source, tmp_path, *flags))
    written = converted(source, tmp_path, "--to", "dicom", *flags, name="written")
    in_lps = np.diag([-1, -1, 1, 1]) @ nifti.affine
    assert_image(dcm2niix(written, tmp_path / "check"), nifti.get_fdata(), in_lps, tolerance=0.51)


def test_written_series_is_a_new_valid_series_of_the_same_study(tmp_path):
    """Derived images have new UIDs and keep the patient and study (C.7.6.1.1.2); dciodvfy finds no error."""
    slices = series(VOXELS, STRAIGHT)
    folder = converted(save(slices, tmp_path / "in"), tmp_path, "--to", "dicom", "--rotate", "0,0,20", name="written")
    files = sorted(folder.iterdir())
    written = [pydicom.dcmread(file) for file in files]
    assert len({dataset.SOPInstanceUID for dataset in written + slices}) == 2 * SHAPE[2]
    assert len({dataset.SeriesInstanceUID for dataset in written}) == 1
    for dataset in written:
        assert dataset.SeriesInstanceUID != slices[0].SeriesInstanceUID
        assert (dataset.PatientName, dataset.PatientID, dataset.StudyInstanceUID) == ("Phantom^Pat", "PHANTOM-7", STUDY)
        assert (dataset.Modality, dataset.ImageType[0]) == ("CT", "DERIVED")
    assert validation_errors(files[0]) == []
