"""PNG and TIFF as microscopes, ImageJ and labelling tools write them."""

import io
import logging
import struct
import zlib
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import tifffile
from file_inputs import LPS, ramp, read_nifti
from helpers import attempt, nifti, noise
from PIL import ImageOps

import mipaffine as ma
from mipaffine.formats.images.registry import open_image

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

GREY = ramp((21, 37), "u2") * 80
BYTES = noise((21, 37), "u1", high=255)
LABELS = BYTES % 4
PALETTE = [0, 0, 0, 128, 0, 0, 0, 128, 0, 128, 128, 7]
HYPERSTACK = ramp((2, 3, 4, 5, 6), "u2")  # frames, slices, channels, rows, columns
MICRONS = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 3.0}


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def samples(count, dtype, shape=(21, 37)):
    high = 1000 if np.dtype(dtype).kind == "f" else min(np.iinfo(dtype).max, 2**40)
    return noise((*shape, count), dtype, high=high)


def picture_in(path):
    """Rows, columns and any samples, as we read them."""
    stored = open_image(path).stored()
    rows_first = np.ascontiguousarray(stored.swapaxes(0, 1))
    return (rows_first[..., None].view("u1") if stored.dtype.names else rows_first).squeeze()


def assert_holds(path, expected):
    np.testing.assert_array_equal(picture_in(path), expected.squeeze(), strict=True)


def chunk(name, data):
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


def write_png(path, picture, colour_type, *chunks, rows=None):
    header = struct.pack(">IIBBBBB", picture.shape[1], rows or len(picture), 8 * picture.itemsize, colour_type, 0, 0, 0)
    lines = b"".join(b"\0" + row.astype(row.dtype.newbyteorder(">")).tobytes() for row in picture)
    parts = [chunk(b"IHDR", header), *chunks, chunk(b"IDAT", zlib.compress(lines)), chunk(b"IEND", b"")]
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))


def write_labels(path, **options):
    picture = PIL.Image.fromarray(LABELS)
    picture.putpalette(PALETTE)
    picture.save(path, **options)


def write_imagej(path, data, axes, **keys):
    tifffile.imwrite(path, data, imagej=True, resolution=(2, 4), metadata={"axes": axes, **keys})


def refusal(path):
    with pytest.raises(ma.FormatError) as caught:
        open_image(path).stored()
    return str(caught.value)


def lzw(data):
    """By Pillow's libtiff."""
    file = io.BytesIO()
    PIL.Image.frombytes("L", (len(data), 1), data).save(file, "TIFF", compression="tiff_lzw")
    tags = PIL.Image.open(file).tag_v2
    return file.getvalue()[tags[273][0] :][: tags[279][0]]


def recompress_as_lzw(path):
    """For a file of one page with Deflate."""
    data = Path(path).read_bytes()
    with tifffile.TiffFile(path, mode="r+") as file:
        page = file.pages.first
        places = zip(page.dataoffsets, page.databytecounts, strict=True)
        segments = [lzw(zlib.decompress(data[start : start + size])) for start, size in places]
        sizes = list(map(len, segments))
        file.filehandle.seek(len(data))
        file.filehandle.write(b"".join(segments))
        kind = "Tile" if page.is_tiled else "Strip"
        page.tags[f"{kind}Offsets"].overwrite(np.cumsum([len(data), *sizes[:-1]]).tolist())
        page.tags[f"{kind}ByteCounts"].overwrite(sizes)
        page.tags["Compression"].overwrite(5)


@pytest.mark.parametrize(
    ("name", "codec", "dtype", "count"),
    [
        *(("in.png", "", dtype, count) for dtype in ("u1", "u2") for count in (1, 3, 4)),
        *(("in.tif", codec, "u2", count) for codec in ("LZW", "PackBits", "Deflate") for count in (1, 3)),
        *(("in.tif", "LZW", dtype, 1) for dtype in ("i1", "i2", "f4")),
        *(("in.tif", "JPEG", "u1", count) for count in (1, 3)),
        ("in.tif", "LZW", "u1", 4),
    ],
)
def test_itk_and_we_read_each_others_files(name, codec, dtype, count):
    source = sitk.GetImageFromArray(samples(count, dtype).squeeze(), isVector=count > 1)
    source.SetSpacing((0.3, 0.7))
    sitk.WriteImage(source, name, useCompression=True, compressor=codec)
    expected = sitk.GetArrayFromImage(sitk.ReadImage(name))
    assert_holds(name, expected)
    np.testing.assert_allclose(open_image(name).grid.affine, LPS @ np.diag([0.3, 0.7, 1, 1]), rtol=1e-6)
    ma.resample_file(name, f"out_{name}")
    written = sitk.ReadImage(f"out_{name}")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(written), expected, strict=True)
    assert written.GetSpacing() == pytest.approx((0.3, 0.7))


@pytest.mark.parametrize("as_lzw", [False, True])
@pytest.mark.parametrize(
    ("dtype", "count", "options"),
    [
        ("u2", 1, {"tile": (16, 32)}),
        ("f4", 1, {"tile": (16, 16), "byteorder": ">"}),
        ("f8", 1, {"bigtiff": True, "rowsperstrip": 4}),
        ("i8", 1, {}),
        ("u2", 2, {"planarconfig": "contig", "predictor": True, "byteorder": ">", "rowsperstrip": 8}),
        ("u1", 5, {"planarconfig": "contig"}),
        ("u1", 3, {"planarconfig": "separate", "photometric": "rgb", "rowsperstrip": 8}),
        ("u2", 3, {"planarconfig": "separate", "photometric": "rgb", "tile": (16, 16), "predictor": True}),
    ],
)
def test_every_arrangement_of_samples(as_lzw, dtype, count, options):
    picture = samples(count, dtype).squeeze()
    stored = np.moveaxis(picture, -1, 0) if options.get("planarconfig") == "separate" else picture
    tifffile.imwrite("in.tif", stored, compression="zlib", **{"photometric": "minisblack"} | options)
    if as_lzw:
        recompress_as_lzw("in.tif")
    assert_holds("in.tif", picture)
    ma.resample_file("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), picture, strict=True)
        assert file.pages.first.photometric.name.lower() == options.get("photometric", "minisblack")


@pytest.mark.parametrize("compression", ["tiff_lzw", "tiff_adobe_deflate"])
def test_the_predictor_for_floats(compression):
    picture = noise((21, 37), low=-5)
    PIL.Image.fromarray(picture).save("in.tif", compression=compression, tiffinfo={317: 3})
    assert_holds("in.tif", picture)


@pytest.mark.parametrize("compression", ["raw", "group3", "group4", "tiff_lzw", "packbits"])
def test_one_bit_is_a_mask(compression):
    PIL.Image.fromarray(BYTES > 99).save("in.tif", compression=compression)
    assert_holds("in.tif", (BYTES > 99).astype("u1"))
    assert open_image("in.tif").is_labels


def test_twelve_packed_bits():
    tifffile.imwrite("in.tif", np.frombuffer(bytes.fromhex("123456789000 fff001abc000"), "u1").reshape(2, 6)[:, :5])
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages.first.tags["BitsPerSample"].overwrite(12)
        file.pages.first.tags["ImageWidth"].overwrite(3)
    assert_holds("in.tif", np.uint16([[0x123, 0x456, 0x789], [0xFFF, 0x001, 0xABC]]))


@pytest.mark.parametrize(("mode", "compression"), [("CMYK", "raw"), ("YCbCr", "jpeg"), ("YCbCr", "tiff_lzw")])
def test_other_colour_spaces_become_rgb_as_in_itk(mode, compression):
    PIL.Image.frombytes(mode, (37, 21), samples(4, "u1").tobytes()).save("in.tif", compression=compression)
    expected = sitk.GetArrayFromImage(sitk.ReadImage("in.tif"))
    np.testing.assert_array_equal(picture_in("in.tif")[..., :3], expected[..., :3])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_picture_lies_as_it_is_shown(orientation):
    tifffile.imwrite("in.tif", GREY, resolution=(2, 4), resolutionunit=3, extratags=[(274, 3, 1, orientation)])
    shown = PIL.Image.fromarray(GREY)
    shown.getexif()[274] = orientation
    assert_holds("in.tif", np.asarray(ImageOps.exif_transpose(shown)))
    assert open_image("in.tif").grid.spacing[:2].tolist() == ([5, 2.5] if orientation < 5 else [2.5, 5])


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_grey_with_alpha(dtype):
    write_png("in.png", samples(2, dtype), 4)
    ma.resample_file("in.png", "out.png")
    ma.resample_file("out.png", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), samples(2, dtype))
        assert file.pages.first.extrasamples == (2,)


def test_an_interlaced_png_of_wide_colours():
    picture = samples(3, "u2")
    passes = [(0, 8, 0, 8), (0, 8, 4, 8), (4, 8, 0, 4), (0, 4, 2, 4), (2, 4, 0, 2), (0, 2, 1, 2), (1, 2, 0, 1)]
    rows = [row for top, down, left, across in passes for row in picture[top::down, left::across]]
    stream = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in rows))
    chunks = [
        chunk(b"IHDR", struct.pack(">IIBBBBB", 37, 21, 16, 2, 0, 0, 1)),
        chunk(b"IDAT", stream),
        chunk(b"IEND", b""),
    ]
    Path("in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))
    assert_holds("in.png", picture)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: PIL.Image.fromarray(BYTES > 99).save(path),
        lambda path: PIL.Image.fromarray(BYTES).save(path, dpi=(300, 150)),
        lambda path: PIL.Image.fromarray(BYTES).save(path, "TIFF"),
        lambda path: PIL.Image.fromarray(np.dstack([LABELS] * 3)).save(path, transparency=(2, 2, 2)),
        lambda path: write_png(path, GREY, 0, chunk(b"sBIT", b"\x0c")),
    ],
)
def test_a_png_keeps_the_values_that_itk_gives(write):
    write("in.png")
    assert_holds("in.png", sitk.GetArrayFromImage(sitk.ReadImage("in.png")))
    assert open_image("in.png").grid.spacing.tolist() == [1, 1, 1]


@pytest.mark.parametrize("source", ["in.png", "in.tif"])
@pytest.mark.parametrize("output", ["out.png", "out.tif"])
def test_a_palette_holds_labels_and_stays_with_them(source, output):
    write_labels(source)
    assert_holds(source, LABELS)
    ma.resample_file(source, output, translate=(0.3, 0, 0))
    with PIL.Image.open(output) as written:
        np.testing.assert_array_equal(written, LABELS)
        assert written.getpalette()[:12] == PALETTE


def test_a_palette_is_dropped_where_it_has_no_place_or_meaning():
    write_labels("in.png", transparency=0)
    ma.resample_file("in.png", "same.png")
    ma.resample_file("in.png", "blended.png", interp="linear", dtype="uint8", rotate=10)
    with PIL.Image.open("same.png") as same, PIL.Image.open("blended.png") as blended:
        assert same.info["transparency"] == 0
        assert blended.mode == "L"
    assert "no place for the palette" in attempt("resample", "in.png", "out.nii").stderr


def test_a_look_up_table_for_display_does_not_make_labels():
    green = np.outer([0, 257, 0], np.arange(256)).astype("u2")
    tifffile.imwrite("imagej.tif", BYTES, imagej=True, colormap=green)
    tifffile.imwrite("grey.tif", BYTES, colormap=green[[1, 1, 1]])
    for name in ("imagej.tif", "grey.tif"):
        assert_holds(name, BYTES)
        assert not open_image(name).is_labels


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"unit": "micron"}, (0.0005, 0.00025)),
        ({"unit": "\\u00B5m"}, (0.0005, 0.00025)),
        ({"unit": "nm", "yunit": "mm"}, (5e-7, 0.25)),
        ({"unit": "pixel"}, (1, 1)),
        ({}, (1, 1)),
    ],
)
def test_imagejs_pixel_size(keys, expected):
    write_imagej("in.tif", GREY, "YX", **keys)
    ma.resample_file("in.tif", "out.nii")
    ma.resample_file("in.tif", "out.tif")
    np.testing.assert_allclose(-np.diag(read_nifti("out.nii")[1])[:2], expected, rtol=1e-6)
    np.testing.assert_allclose(sitk.ReadImage("out.tif").GetSpacing(), expected, rtol=1e-6)


def test_imagejs_signed_values_and_origin():
    write_imagej("in.tif", GREY, "YX", unit="mm", xorigin=10, yorigin=-4, cf=0, c0=-32768.0, c1=1.0)
    image = ma.resample("in.tif")
    np.testing.assert_array_equal(image.get_fdata().T, GREY - 32768.0)
    np.testing.assert_allclose(image.affine @ [10, -4, 0, 1], [0, 0, 0, 1])


def test_omes_pixel_size():
    tifffile.imwrite("in.ome.tif", GREY, metadata=MICRONS | {"PhysicalSizeYUnit": "nm"})
    np.testing.assert_allclose(open_image("in.ome.tif").grid.spacing, (5e-4, 2.5e-7, 3e-3))


def assert_is_the_hyperstack(path):
    image = open_image(path)
    np.testing.assert_array_equal(image.stored(), HYPERSTACK.transpose(4, 3, 1, 0, 2), strict=True)
    np.testing.assert_allclose(image.grid.affine, LPS @ np.diag([5e-4, 2.5e-4, 3e-3, 1]))
    assert image.time.step == 1.5


@pytest.mark.parametrize("options", [{}, {"truncate": True, "byteorder": ">"}, {"compression": "zlib"}])
def test_an_imagej_hyperstack(options):
    keys = {"axes": "TZCYX", "unit": "um", "spacing": 3, "finterval": 1500, "tunit": "ms"}
    tifffile.imwrite("in.tif", HYPERSTACK, imagej=True, resolution=(2, 4), metadata=keys, **options)
    assert_is_the_hyperstack("in.tif")
    ma.resample_file("in.tif", "out.tif")
    assert_is_the_hyperstack("out.tif")
    with tifffile.TiffFile("out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), HYPERSTACK)
        assert file.imagej_metadata["spacing"] == pytest.approx(3)


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX", "ZTCYX"])
def test_an_ome_stack(axes):
    data = HYPERSTACK.transpose(["TZCYX".index(axis) for axis in axes])
    keys = MICRONS | {"axes": axes, "TimeIncrement": 1.5}
    tifffile.imwrite("in.tif", data, ome=True, photometric="minisblack", metadata=keys)
    assert_is_the_hyperstack("in.tif")
    ma.resample_file("in.tif", "out.ome.tif")
    assert_is_the_hyperstack("out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        np.testing.assert_array_equal(file.asarray(), HYPERSTACK)
        assert file.series[0].kind == "ome"


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif"])
@pytest.mark.parametrize(
    "shape", [(1, 6), (1, 6, 2), (5, 1, 2), (5, 6, 3), (3, 4, 1, 3), (4, 3, 3, 2), (5, 6, 1, 1, 3), (5, 6, 4, 2, 3)]
)
@pytest.mark.parametrize("dtype", ["u1", "i2", "f8"])
def test_a_stack_comes_back_whole(name, shape, dtype):
    source = nifti(noise(shape, dtype), LPS @ np.diag([0.25, 0.5, 3, 1]))
    ma.resample_file(source, name)
    image = open_image(name)
    np.testing.assert_array_equal(image.stored(), source.dataobj, strict=True)
    np.testing.assert_allclose(np.asarray(image.grid.affine)[:, : len(shape)], source.affine[:, : len(shape)])


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif"])
def test_a_stack_of_colours(name):
    data = noise((2, 5, 6, 3), "u1")
    write_imagej("in.tif", data, "ZYXS", unit="mm", spacing=2)
    assert open_image("in.tif").dtype.names == ("R", "G", "B")
    ma.resample_file("in.tif", name)
    np.testing.assert_array_equal(tifffile.imread(name), data)
    np.testing.assert_array_equal(open_image(name).stored()["G"], data[..., 1].T)


def test_a_stack_keeps_its_origin_but_not_its_orientation():
    matrix = np.array([[-0.5, 0, 0, 7], [0, -2, 0, -8], [0, 0, 3, 9], [0, 0, 0, 1]])
    ma.resample_file(nifti(noise((5, 6, 7)), matrix), "out.tif")
    np.testing.assert_allclose(open_image("out.tif").grid.affine, matrix)
    with pytest.warns(ma.MipaffineWarning, match="orientation"):
        ma.resample_file(nifti(noise((5, 6, 7)), np.diag([1e-5, 1e-5, 1e-5, 1])), "mirrored.tif")


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({"metadata": None}, "5 pages, and does not name its axes"),
        ({"metadata": None, "description": "ImageJ=1.54f\nimages=5\n"}, "5 pages, and does not name its axes"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "spacing": 2}}, "no 'unit'"),
        ({"imagej": True, "metadata": {"axes": "ZYX", "unit": "um"}}, "no 'spacing'"),
        ({"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 1, "PhysicalSizeY": 1}}, "no PhysicalSizeZ"),
        ({"ome": True, "metadata": {"axes": "AYX"}}, "'angle'"),
        ({"metadata": None, "description": "ImageJ=1.54f\nimages=6\nslices=6\n"}, "claims 6 pages"),
    ],
)
def test_another_stack_is_refused_by_what_it_lacks(options, missing):
    tifffile.imwrite("in.tif", ramp((5, 6, 7), "u2"), **options)
    assert missing in refusal("in.tif")


def test_pages_in_a_circle_are_refused():
    tifffile.imwrite("in.tif", ramp((2, 6, 7), "u2"), metadata=None)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.filehandle.seek(file.pages.next_page_offset)
        file.filehandle.write(struct.pack("<I", file.pages.first.offset))
    assert "circle" in refusal("in.tif")


def test_a_thumbnail_is_no_page():
    with tifffile.TiffWriter("in.tif") as file:
        file.write(GREY)
        file.write(GREY[::4, ::4], subfiletype=1)
    assert_holds("in.tif", GREY)


def test_a_stack_that_is_cut_after_its_first_page_is_not_a_picture():
    tifffile.imwrite("in.tif", ramp((5, 6, 7), "u2"), metadata=None)
    with tifffile.TiffFile("in.tif") as file:
        end = file.pages[1].offset
    Path("in.tif").write_bytes(Path("in.tif").read_bytes()[:end])
    assert "cut off" in refusal("in.tif")


@pytest.mark.parametrize(
    ("tag", "value", "cause"), [("Compression", 34661, "Compression JBIG"), ("PhotometricInterpretation", 8, "CIELAB")]
)
def test_what_is_not_read_is_named(tag, value, cause):
    tifffile.imwrite("in.tif", samples(3, "u1"))
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages.first.tags[tag].overwrite(value)
    assert f"{cause} is not supported" in refusal("in.tif")


def test_a_broken_strip_gets_one_message(capfd):
    PIL.Image.fromarray(GREY).save("in.tif", compression="tiff_lzw")
    data = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(data[:50] + b"\xff" * 50 + data[100:])
    assert "damaged" in attempt("resample", "in.tif", "out.nii").stderr
    assert not capfd.readouterr().err


def test_bad_pngs():
    write_png("short.png", GREY, 0, rows=22)
    assert "the pixels end" in refusal("short.png")
    write_png("huge.png", GREY, 0, rows=2**30)
    assert "limit" in refusal("huge.png")
    write_png("moving.png", GREY, 0, chunk(b"acTL", struct.pack(">II", 3, 0)))
    assert "3 frames" in refusal("moving.png")
    Path("flipped.png").write_bytes(Path("short.png").read_bytes().replace(b"IDATx", b"IDATy"))
    assert "checksum" in refusal("flipped.png")


@pytest.mark.parametrize("name", ["in.png", "in.tif"])
def test_the_hosts_settings_neither_count_nor_change(monkeypatch, name):
    PIL.Image.fromarray(BYTES).save(name, compression="tiff_lzw")
    monkeypatch.setattr(PIL.Image, "MAX_IMAGE_PIXELS", 10)
    assert_holds(name, BYTES)
    assert PIL.Image.MAX_IMAGE_PIXELS == 10
    assert logging.getLogger("tifffile").isEnabledFor(logging.WARNING)


@pytest.mark.parametrize(
    ("name", "shape"), [("a.png", (30, 40)), ("a.tif", (30, 40)), ("a.tif", (90, 80, 5)), ("a.ome.tif", (90, 80, 5))]
)
@pytest.mark.parametrize("lost", [1, 16, 400])
def test_a_write_that_fails_in_its_last_bytes_is_an_error(name, shape, lost):
    resource = pytest.importorskip("resource")
    image = nifti(noise(shape, "u1"), LPS)
    ma.resample_file(image, name)
    size = Path(name).stat().st_size
    Path(name).unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - lost, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write"):
            ma.resample_file(image, name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(Path().iterdir())
