"""RT Structure Sets through the `mipaffine` command. Sections are of PS3.3."""

import nibabel as nib
import numpy as np
import pydicom
import pytest
from dicom_inputs import (
    assert_image,
    attempt,
    block,
    box,
    code,
    enhanced,
    item,
    message_of,
    mipaffine,
    noise,
    outline,
    placed,
    plastimatch_masks,
    save,
    save_nifti,
    series,
    structure_set,
    validation_errors,
    voxels_on,
)

import mipaffine as ma

SHAPE, GRID = (16, 14, 8), placed((2, 2, 3), (-10, 20, -30))
FINE_SHAPE, FINE_GRID = (16, 14, 24), placed((2, 2, 1), (-10, 20, -31))  # three slices for each of GRID's
SLICES = series(noise(SHAPE), GRID)

TARGET, TARGET_MASK = box(GRID, (2, 8), (3, 7), range(2, 6)), block(SHAPE, (2, 8), (3, 7), (2, 6))
FINE_TARGET_MASK = TARGET_MASK.repeat(3, axis=2)
CORD, CORD_MASK = box(GRID, (12, 14), (9, 12), range(1, 7)), block(SHAPE, (12, 14), (9, 12), (1, 7))
SQUARES = [outline(GRID, (8 - half, 8 + half), (7 - half, 7 + half), k) for half, k in ((2, 1), (4, 3), (6, 5))]


def planning_ct(tmp_path):
    return save(SLICES, tmp_path / "ct")


def masked(structures, tmp_path, *flags, image=None, name="mask.nii.gz"):
    source = save(structures, tmp_path / "rs.dcm")
    mipaffine("voi", "mask", source, tmp_path / name, "--image", image or planning_ct(tmp_path), *flags)
    return tmp_path / name


def traced(mask, image, tmp_path):
    mipaffine("voi", "trace", save_nifti(mask, GRID, tmp_path / "mask.nii"), tmp_path / "out.dcm", "--image", image)
    return tmp_path / "out.dcm"


def shifted(structures, tmp_path):
    source, output = save(structures, tmp_path / "rs.dcm"), tmp_path / "out.dcm"
    mipaffine("voi", "transform", source, output, "--image", planning_ct(tmp_path), "--translate", "2,0,0")
    return output


# Filling


def test_finer_series_is_filled_without_stripes(tmp_path):
    """Four contours on 3 mm slices make a solid 12 mm long, 1.152 cc, on a 1 mm series too (closed form)."""
    fine = save(series(noise(FINE_SHAPE), FINE_GRID, number=2), tmp_path / "fine")
    output = masked(structure_set({"PTV": TARGET}, SLICES), tmp_path, image=fine)
    assert_image(output, FINE_TARGET_MASK, FINE_GRID)


def test_roi_on_other_planes_leaves_the_first_whole(tmp_path):
    """The first ROI is 1.152 cc (closed form), whatever planes another ROI was drawn on."""
    other = box(GRID, (12, 14), (9, 12), np.arange(2, 5) + 1 / 3)
    fine = save_nifti(noise(FINE_SHAPE), FINE_GRID, tmp_path / "fine.nii")
    output = masked(structure_set({"PTV": TARGET, "Other": other}, SLICES), tmp_path, image=fine)
    np.testing.assert_array_equal(voxels_on(output, FINE_SHAPE, FINE_GRID) == 1, FINE_TARGET_MASK)


def test_skipped_slices_stay_empty_by_default(tmp_path):
    """On the series that they were drawn on, only the slices with contours are filled (plastimatch agrees)."""
    output = masked(structure_set({"Cone": SQUARES}, SLICES), tmp_path)
    assert voxels_on(output, SHAPE, GRID).sum(axis=(0, 1)).tolist() == [0, 16, 0, 64, 0, 144, 0, 0]


def test_fill_gaps_interpolates(tmp_path):
    """Between squares of 4, 8 and 12 voxels a side lie squares of 6 and 10, within 15% by area (closed form)."""
    mask = voxels_on(masked(structure_set({"Cone": SQUARES}, SLICES), tmp_path, "--fill-gaps"), SHAPE, GRID)
    areas = mask.sum(axis=(0, 1))
    assert areas[[0, 1, 3, 5, 6, 7]].tolist() == [0, 16, 64, 144, 0, 0]
    np.testing.assert_allclose(areas[[2, 4]], [36, 100], rtol=0.15)
    assert (np.diff(mask[:, :, 1:6], axis=2) >= 0).all(), "each slice holds the one before it"


def test_empty_contour_item_is_passed_over(tmp_path):
    """A contour of no points encloses nothing, so the other four give their 96 voxels (closed form)."""
    structures = structure_set({"PTV": TARGET}, SLICES)
    empty = item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=0, ContourData=[])
    structures.ROIContourSequence[0].ContourSequence.insert(2, empty)
    assert_image(masked(structures, tmp_path), TARGET_MASK, GRID)


def test_contour_stored_twice_does_not_silently_erase_its_slice(tmp_path):
    """All 96 voxels (plastimatch agrees), from whichever vertex and in whichever sense the copy runs."""
    rois = {"PTV": [*TARGET, TARGET[1], np.roll(TARGET[2], 1, axis=0)[::-1]]}
    source, output = save(structure_set(rois, SLICES), tmp_path / "rs.dcm"), tmp_path / "m.nii"
    assert "twice" in mipaffine("voi", "mask", source, output, "--image", planning_ct(tmp_path)).stderr
    assert_image(output, TARGET_MASK, GRID)


LEFT, RIGHT = ((1, 9), (1, 9)), ((6, 14), (5, 13))
CROSSINGS = {
    "two": ([LEFT, RIGHT], lambda left, right: left | right),
    "a hole in one": ([((2, 8), (3, 7)), LEFT, RIGHT], lambda hole, left, right: left & ~hole | right),
    "a hole in both": ([LEFT, ((7, 8), (6, 8)), RIGHT], lambda left, hole, right: (left | right) & ~hole),
    "two holes and an island": (
        [((0, 16), (0, 14)), LEFT, RIGHT, ((2, 4), (2, 5))],
        lambda body, left, right, island: body & ~(left | right) | island,
    ),
}


@pytest.mark.parametrize(("bounds", "combined"), CROSSINGS.values(), ids=CROSSINGS)
def test_crossing_contours_unite_unless_their_type_is_xor(tmp_path, bounds, combined):
    """Only CLOSEDPLANAR_XOR says that overlaps cancel (C.8.8.6.3). The slice above has a plain hole."""
    bounds = [(*each, 2) for each in bounds] + [(*LEFT, 3), ((3, 5), (2, 7), 3)]
    structures = structure_set({"PTV": [outline(GRID, *each) for each in bounds]}, SLICES)
    *parts, outer, hole = (block(SHAPE, columns, rows, (k, k + 1)) > 0 for columns, rows, k in bounds)
    ct = planning_ct(tmp_path)
    expected = combined(*parts) | outer & ~hole
    assert_image(masked(structures, tmp_path, image=ct), expected, GRID)
    assert ma.load_voi(tmp_path / "rs.dcm", ct).volume == pytest.approx(12 * expected.sum())
    for contour in structures.ROIContourSequence[0].ContourSequence:
        contour.ContourGeometricType = "CLOSEDPLANAR_XOR"
    assert_image(masked(structures, tmp_path, "--force", image=ct), np.logical_xor.reduce([*parts, outer, hole]), GRID)


def test_hole_that_juts_out_by_rounding_stays_a_hole(tmp_path):
    notch = outline(GRID, (0.995, 4), (3, 6), 2)
    output = masked(structure_set({"PTV": [outline(GRID, *LEFT, 2), notch]}, SLICES), tmp_path)
    assert_image(output, block(SHAPE, *LEFT, (2, 3)) - block(SHAPE, (1, 4), (3, 6), (2, 3)), GRID)


def test_keyhole_survives_a_crossing(tmp_path):
    outer, hole = outline(GRID, *LEFT, 2), outline(GRID, (3, 5), (2, 4), 2)
    keyhole = np.vstack([outer, outer[:1], hole[:1], hole[::-1]])
    output = masked(structure_set({"PTV": [keyhole, outline(GRID, *RIGHT, 2)]}, SLICES), tmp_path)
    expected = block(SHAPE, *LEFT, (2, 3)) - block(SHAPE, (3, 5), (2, 4), (2, 3)) | block(SHAPE, *RIGHT, (2, 3))
    assert_image(output, expected, GRID)


# Choosing ROIs


def test_roi_flag_takes_names_and_patterns(tmp_path):
    """`--roi` keeps the three boxes named, each with a label of its own, and drops the body (closed form)."""
    boost, boost_mask = box(GRID, (9, 11), (1, 3), (3, 4)), block(SHAPE, (9, 11), (1, 3), (3, 5))
    rois = {"PTV_54": TARGET, "Cord": CORD, "PTV_70": boost, "Body": box(GRID, (1, 15), (1, 13), range(8))}
    output = masked(structure_set(rois, SLICES), tmp_path, "--roi", "PTV*", "--roi", "Cord")
    labels = voxels_on(output, SHAPE, GRID)
    np.testing.assert_array_equal(labels > 0, TARGET_MASK | CORD_MASK | boost_mask)
    found = [np.unique(labels[mask > 0]).item() for mask in (TARGET_MASK, CORD_MASK, boost_mask)]
    assert len(set(found)) == 3


def test_split_keeps_overlaps(tmp_path):
    """`--split` writes NAME.nii.gz for each ROI, whole even where another covers it (closed form)."""
    rois = {"PTV": TARGET, "Body": box(GRID, (1, 15), (1, 13), range(8)), "Cord": CORD}
    folder = masked(structure_set(rois, SLICES), tmp_path, "--split", name="masks")
    expected = {"PTV": TARGET_MASK, "Body": block(SHAPE, (1, 15), (1, 13), (0, 8)), "Cord": CORD_MASK}
    assert {file.name for file in folder.glob("*.nii.gz")} == {f"{name}.nii.gz" for name in expected}
    for name, mask in expected.items():
        np.testing.assert_array_equal(voxels_on(folder / f"{name}.nii.gz", SHAPE, GRID) > 0, mask)


# Writing


def test_written_hole_survives_plastimatch(tmp_path):
    """A ring of 63 voxels a slice, written as a keyhole, is that ring in plastimatch and here (C.8.8.6.3)."""
    ring = block(SHAPE, (1, 10), (1, 9), (2, 6)) - block(SHAPE, (4, 7), (3, 6), (2, 6))
    images = planning_ct(tmp_path)
    written = traced(ring, images, tmp_path)
    mipaffine("voi", "mask", written, tmp_path / "back.nii", "--image", images)
    assert_image(tmp_path / "back.nii", ring, GRID)
    assert_image(plastimatch_masks(written, images, tmp_path / "check")["label_1"], ring, GRID)


def test_written_file_is_valid_with_an_undrawn_roi(tmp_path):
    """dciodvfy finds no error, as in the input: an ROI with no contours has no Contour Sequence (C.8.8.6)."""
    written = shifted(structure_set({"PTV": TARGET, "Bolus": []}, SLICES), tmp_path)
    assert [roi.ROIName for roi in pydicom.dcmread(written).StructureSetROISequence] == ["PTV", "Bolus"]
    assert validation_errors(written) == []


def test_roi_attributes_survive_a_move(tmp_path):
    """A shift changes no number, colour, type, description, code or density override (C.8.8.5, C.8.8.8)."""
    structures = structure_set({"Implant": TARGET, "Cord": CORD}, SLICES, numbers=[7, 3])
    structures.StructureSetROISequence[0].ROIDescription = "left hip"
    before = structures.RTROIObservationsSequence[0]
    before.RTROIInterpretedType, before.ROIInterpreter = "AVOIDANCE", "Planner^Sam"
    before.RTROIIdentificationCodeSequence = [code("HIP1", "Hip prosthesis", "99LOCAL")]
    before.ROIPhysicalPropertiesSequence = [item(ROIPhysicalProperty="REL_ELEC_DENSITY", ROIPhysicalPropertyValue=3.7)]

    written = pydicom.dcmread(shifted(structures, tmp_path))
    assert [(roi.ROINumber, roi.ROIName) for roi in written.StructureSetROISequence] == [(7, "Implant"), (3, "Cord")]
    assert written.ROIContourSequence[0].ROIDisplayColor == [0, 200, 90]
    (after,) = (entry for entry in written.RTROIObservationsSequence if entry.ReferencedROINumber == 7)
    kept = "RTROIInterpretedType ROIPhysicalPropertiesSequence RTROIIdentificationCodeSequence ROIInterpreter".split()
    assert [keyword for keyword in kept if after.get(keyword) != before.get(keyword)] == []
    assert written.StructureSetROISequence[0].get("ROIDescription") == "left hip"


def test_contours_refer_to_their_frame_of_a_multi_frame_image(tmp_path):
    """With frames stored from the head down, the contour on slice k names frame 8 - k (section 10.3)."""
    image = enhanced(noise(SHAPE), GRID, order=[(k, 0) for k in reversed(range(8))])
    written = pydicom.dcmread(traced(TARGET_MASK, save(image, tmp_path / "enhanced.dcm"), tmp_path))
    references = {}
    for contour in written.ROIContourSequence[0].ContourSequence:
        (source,) = contour.ContourImageSequence
        assert source.ReferencedSOPInstanceUID == image.SOPInstanceUID
        references[round((contour.ContourData[2] + 30) / 3)] = source.get("ReferencedFrameNumber")
    assert references == {k: 8 - k for k in range(2, 6)}


def test_everything_that_we_write_is_valid(tmp_path):
    ring = block(SHAPE, (1, 10), (1, 9), (2, 6)) - block(SHAPE, (4, 7), (3, 6), (2, 6))
    curves = [ma.Curve([[0, -25, -27]], "point"), ma.Curve([[0, -25, -27], [3, -26, -27]], "polyline")]
    curves.append(ma.Curve([[0, -25, -27], [3, -26, -20]], "line"))
    ma.save_voi([ma.Voi([curve], "é" * 30) for curve in curves], tmp_path / "curves.dcm", planning_ct(tmp_path))
    assert validation_errors(tmp_path / "curves.dcm") == []
    assert validation_errors(traced(ring, save(enhanced(noise(SHAPE), GRID), tmp_path / "mr.dcm"), tmp_path)) == []


@pytest.mark.parametrize("seed", range(4))
def test_keyholes_of_any_mask_fill_alike_in_plastimatch(tmp_path, seed):
    """Noise has holes side by side, islands in holes, and outlines that touch at corners."""
    mask = (np.random.default_rng(seed).random(SHAPE) < 0.55 + 0.1 * seed).astype(np.uint8)
    written = traced(mask, planning_ct(tmp_path), tmp_path)
    (voi,) = ma.load_vois(written)
    assert voi.volume == pytest.approx(12 * int(mask.sum()))
    np.testing.assert_array_equal(ma.voi_mask(voi, tmp_path / "ct").dataobj, mask)
    assert_image(plastimatch_masks(written, tmp_path / "ct", tmp_path / "check")["label_1"], mask, GRID)


def test_volume_of_a_structure_follows_a_zoom(tmp_path):
    structures = structure_set({"PTV": TARGET}, SLICES)
    structures.StructureSetROISequence[0].ROIVolume = 1.15
    assert pydicom.dcmread(shifted(structures, tmp_path)).StructureSetROISequence[0].ROIVolume == 1.15
    mipaffine(
        "voi", "transform", tmp_path / "rs.dcm", tmp_path / "z.dcm", "--image", tmp_path / "ct", "--zoom", "0.5,1,1"
    )
    assert pydicom.dcmread(tmp_path / "z.dcm").StructureSetROISequence[0].ROIVolume == pytest.approx(0.575)


def test_text_survives_a_change_of_character_set(tmp_path):
    slices = series(noise(SHAPE), GRID, SpecificCharacterSet="ISO_IR 100", PatientName="Fantôme^Zoé")
    structures = structure_set({"Rückenmark": CORD}, slices)
    structures.SpecificCharacterSet, structures.StructureSetLabel = "ISO_IR 100", "Tête"
    structures.RTROIObservationsSequence[0].RTROIIdentificationCodeSequence = [code("1", "Möelle", "99LOCAL")]
    source, output = save(structures, tmp_path / "rs.dcm"), tmp_path / "out.dcm"
    assert not mipaffine("voi", "transform", source, output, "--image", save(slices, tmp_path / "ct")).stderr
    written = pydicom.dcmread(output)
    assert (written.PatientName, written.StructureSetLabel) == ("Fantôme^Zoé", "Tête")
    assert written.RTROIObservationsSequence[0].RTROIIdentificationCodeSequence[0].CodeMeaning == "Möelle"


def test_moved_contours_say_that_they_name_the_unmoved_series(tmp_path):
    source, ct = save(structure_set({"PTV": TARGET}, SLICES), tmp_path / "rs.dcm"), planning_ct(tmp_path)
    move = ("--translate", "2,0,0")
    assert "unmoved series" in mipaffine("resample", ct, tmp_path / "a.nii", "--voi", source, *move).stderr
    assert "unmoved series" in mipaffine("voi", "transform", source, tmp_path / "b.dcm", "--like", ct, *move).stderr
    assert not mipaffine("resample", ct, tmp_path / "c.nii", "--voi", source).stderr


def test_one_command_moves_a_ct_with_its_contours(tmp_path):
    slices = series(1000 * TARGET_MASK.astype(np.uint16), GRID)
    source, moved = save(structure_set({"PTV": TARGET}, slices), tmp_path / "rs.dcm"), tmp_path / "moved.v2"
    flags = ("--to", "dicom", "--voi", source, "--rotate", "12,0,20", "--fit", "--interp", "nearest")
    result = mipaffine("resample", save(slices, tmp_path / "ct"), moved, *flags)
    assert result.stdout == f"{moved}_rs.dcm\n"
    assert "unmoved" not in result.stderr
    written, images = pydicom.dcmread(f"{moved}_rs.dcm"), list(map(pydicom.dcmread, moved.iterdir()))
    (frame,) = written.ReferencedFrameOfReferenceSequence
    (named,) = frame.RTReferencedStudySequence[0].RTReferencedSeriesSequence
    assert frame.FrameOfReferenceUID == images[0].FrameOfReferenceUID != slices[0].FrameOfReferenceUID
    assert named.SeriesInstanceUID == images[0].SeriesInstanceUID
    assert {each.ReferencedSOPInstanceUID for each in named.ContourImageSequence} == {i.SOPInstanceUID for i in images}
    assert validation_errors(f"{moved}_rs.dcm") == []
    theirs = nib.load(plastimatch_masks(f"{moved}_rs.dcm", moved, tmp_path / "check")["PTV"])
    np.testing.assert_array_equal(theirs.get_fdata() > 0, ma.resample(moved).get_fdata() > 0)


# Thickness


def loaded(rois, tmp_path, image=None):
    return ma.load_vois(save(structure_set(rois, SLICES), tmp_path / "rs.dcm"), image)


def test_volume_depends_on_no_grid_and_no_other_roi(tmp_path):
    fine = save(series(noise(FINE_SHAPE), FINE_GRID, number=2), tmp_path / "fine")
    thin = box(FINE_GRID, (12, 14), (9, 12), range(3, 9))
    for image in (None, planning_ct(tmp_path), fine):
        assert [voi.volume for voi in loaded({"PTV": TARGET, "Thin": thin}, tmp_path, image)] == pytest.approx(
            [1152, 144]
        )


def test_the_series_counts_even_if_it_comes_after_loading(tmp_path):
    (cone,) = loaded({"Cone": SQUARES}, tmp_path)
    assert ma.voi_mask(cone, planning_ct(tmp_path)).get_fdata().sum(axis=(0, 1)).tolist() == [
        0,
        16,
        0,
        64,
        0,
        144,
        0,
        0,
    ]
    ma.save_voi(cone, tmp_path / "again.dcm", tmp_path / "ct")
    assert ma.load_voi(tmp_path / "again.dcm").volume == pytest.approx(12 * (16 + 64 + 144))


def test_islands_stay_apart_and_a_lone_plane_takes_the_others_step(tmp_path):
    islands, lone = loaded({"Nodes": box(GRID, (2, 4), (2, 4), (0, 1, 6, 7)), "Dot": TARGET[:1]}, tmp_path)
    assert (islands.volume, lone.volume) == pytest.approx((4 * 4 * 12, 24 * 12))


def test_structure_on_an_uneven_series(tmp_path):
    """Slices at 0, 1, 2, 3, 6, 9 and 12 mm stand for -0.5 to 13.5 mm, on their series and off it."""
    levels, grid = [0, 1, 2, 3, 6, 9, 12], placed((2, 2, 1), (-10, 20, -30))
    slices = series(noise((16, 14, 7)), grid, levels=levels)
    ct = save(slices, tmp_path / "ct")
    source = save(structure_set({"PTV": box(grid, (2, 8), (3, 7), levels)}, slices), tmp_path / "rs.dcm")
    assert ma.load_voi(source).volume == pytest.approx(96 * 14)
    mipaffine("voi", "mask", source, tmp_path / "mask.nii", "--image", ct)
    assert_image(tmp_path / "mask.nii", block((16, 14, 13), (2, 8), (3, 7), (0, 13)), grid)
    assert "resliced" not in mipaffine("voi", "transform", source, tmp_path / "same.dcm", "--image", ct).stderr
    mipaffine("voi", "trace", tmp_path / "mask.nii", tmp_path / "traced.dcm", "--image", ct)
    for name in ("same.dcm", "traced.dcm"):
        contours = pydicom.dcmread(tmp_path / name).ROIContourSequence[0].ContourSequence
        named = [(each.ContourData[2], each.ContourImageSequence[0].ReferencedSOPInstanceUID) for each in contours]
        assert named == [(each.ImagePositionPatient[2], each.SOPInstanceUID) for each in slices]
        assert ma.load_voi(tmp_path / name).volume == pytest.approx(96 * 14)


def test_fill_gaps_follows_a_slanting_tube_onto_a_finer_grid(tmp_path):
    """Squares that do not overlap, 12 mm apart, give a square in every slice between them (closed form)."""
    (tube,) = loaded({"Tube": [outline(GRID, (1, 4), (3, 7), 1), outline(GRID, (13, 16), (3, 7), 5)]}, tmp_path)
    mask = ma.voi_mask(
        tube, save_nifti(noise(FINE_SHAPE), FINE_GRID, tmp_path / "fine.nii"), fill_gaps=True
    ).get_fdata()
    for k in range(4, 17):
        np.testing.assert_array_equal(mask[:, :, k], block((16, 14, 1), (k - 3, k), (3, 7), (0, 1))[:, :, 0])


def test_structure_set_finds_its_series_in_a_folder(tmp_path):
    export = save([*SLICES, *series(noise(FINE_SHAPE), FINE_GRID, number=2)], tmp_path / "export")
    structures = structure_set({"PTV": TARGET}, SLICES)
    assert_image(masked(structures, tmp_path, image=export), TARGET_MASK, GRID)
    assert_image(masked(structures, tmp_path, "--series", 2, image=export, name="b.nii"), FINE_TARGET_MASK, FINE_GRID)


def test_split_names_are_safe_and_distinct(tmp_path):
    names = ["../up", "PTV", "ptv", "PTV_2", "con", "a:b*?", "", ".", "Tête 1", "-rf"]
    folder = masked(structure_set(dict.fromkeys(names, TARGET), SLICES), tmp_path, "--split", name="masks")
    expected = ["_up", "PTV", "ptv_2", "PTV_2_2", "_con", "a_b__", "ROI 7", "VOI", "Tête 1", "_-rf"]
    assert {path.name for path in folder.iterdir()} == {f"{name}.nii.gz" for name in expected}


def test_split_replaces_only_its_own_folder(tmp_path):
    folder = masked(structure_set({"PTV": TARGET}, SLICES), tmp_path, "--split", name="masks")
    command = ("voi", "mask", tmp_path / "rs.dcm", folder, "--image", tmp_path / "ct", "--split")
    assert "--force" in message_of(attempt(*command), tmp_path)
    mipaffine(*command, "--force")
    assert "choose from: 'ptv'" in message_of(attempt(*command, "--force", "--roi", "Lung*"), tmp_path)
    save_nifti(noise(SHAPE), GRID, folder / "mine.nii.gz")
    assert "never replaced" in message_of(attempt(*command, "--force"), tmp_path)
