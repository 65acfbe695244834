"""The image targets of fuzz.py: other formats' headers, and the metadata of HDF5 and Zarr."""

import json
import shutil
import zlib
from contextlib import suppress

import numpy as np
import PIL.Image
import tifffile
from helpers import NIBABEL_DATA, ROOT, nifti, oblique_affine

import mipaffine as ma
from mipaffine.jobs.files.info import describe

ENDINGS = {
    "images": [".nrrd", ".xml", ".mgh", ".mha", ".mif", ".tif", ".png"],
    "hdf5": [".mnc", ".h5"],
    "zarr": [".zarr"] * 4,
}
METADATA = ["zarr.json", "scale0/image/zarr.json", ".zattrs", "0/.zarray"]


def seeds(target, folder):
    import file_inputs

    data = np.arange(48, dtype=np.int16).reshape(2, 3, 4, 2)
    if target == "hdf5":
        ma.save_transform(ma.TransMatrix.from_params((1, 2, 3), (4, 5, 6)), folder / "seed.h5")
        minc = [b"\0" + (NIBABEL_DATA / name).read_bytes() for name in ("minc2-no-att.mnc", "minc1_1_scale.mnc")]
        return [*minc, b"\1" + (folder / "seed.h5").read_bytes()]
    if target == "zarr":
        ma.resample_file(nifti(data, np.diag([1.0, 2, 3, 1])), folder / "0.zarr")
        extra = {"image-label": {}, "omero": {"rdefs": {"defaultZ": 1}}}
        file_inputs.write_ome_zarr(
            folder / "1.zarr", data[..., 0], [(n, "space") for n in "zyx"], (1, 2, 3), extra=extra
        )
        return [bytes([n]) + (folder / f"{n // 2}.zarr" / name).read_bytes() for n, name in enumerate(METADATA)]
    found = []
    for choice, ending in enumerate(ENDINGS[target][:-1]):  # a PNG holds no series
        ma.resample_file(nifti(data, oblique_affine()), folder / f"seed{ending}")
        found.append(bytes([choice]) + (folder / f"seed{ending}").read_bytes())
    shutil.copy(ROOT / "tests" / "data" / "mipav_xml" / "oblique_nifti.raw", folder / "case.raw")
    found.append(b"\1" + (ROOT / "tests" / "data" / "mipav_xml" / "oblique_nifti.xml").read_bytes())
    for lines in (
        ["space: RAST", "space directions: (1,0,0,0) (0,1,0,0) (0,0,2,0) (0,0,0,3)", 'space units: "um" "um" "um" "s"'],
        ["spacings: 1 2 3 nan", "axis mins: 0 1 2 3", "kinds: space space space complex", "byte skip: 0", "old min: 1"],
        [
            *("space: LPS", "space directions: none (1,0,0) (0,1,0) (0,0,2)", "kinds: list domain domain domain"),
            *("measurement frame: (1,0,0) (0,1,0) (0,0,1)", "Segment0_LabelValue:=1", "Segment0_Layer:=0"),
        ],
    ):
        file_inputs.write_nrrd(folder / "seed.nrrd", data, lines)
        found.append(b"\0" + (folder / "seed.nrrd").read_bytes())
    return found + mrtrix_seeds() + tiff_seeds(folder) + png_seeds(folder)


def mrtrix_seeds():
    header = (
        "mrtrix image\ndim: 2,3,4,2\nvox: 1,2,3,nan\nlayout: -2,+1,+3,-0\ndatatype: {}\nscaling: 1,2\n"
        "dw_scheme: 0,0,0,0\ndw_scheme: 1,0,0,1000\npe_scheme: 0,1,0,0.1\nSliceTiming: 0,1\nfile: . 400\nEND\n"
    )
    return [b"\4" + header.format(datatype).encode().ljust(500, b"\0") for datatype in ("Bit", "Int16BE")]


def tiff_seeds(folder):
    path = folder / "seed.tif"
    stack = np.arange(120, dtype=np.uint8).reshape(2, 2, 5, 6)
    sizes = {f"PhysicalSize{axis}": 2 for axis in "XYZ"}
    found = []
    for options in (
        {"imagej": True, "metadata": {"axes": "ZCYX", "unit": "um", "spacing": 2, "xorigin": 1, "cf": 0, "c1": 2}},
        {"imagej": True, "truncate": True, "metadata": {"axes": "TCYX", "finterval": 2}},
        {"ome": True, "metadata": {"axes": "TZYX", **sizes}},
    ):
        tifffile.imwrite(path, stack, **options)
        found.append(path.read_bytes())
    tifffile.imwrite(path, stack[0], planarconfig="separate", tile=(16, 16), compression="zlib", predictor=True)
    found.append(path.read_bytes())
    for mode, compression in (
        ("P", "packbits"),
        ("1", "group4"),
        ("YCbCr", "jpeg"),
        ("F", "tiff_lzw"),
        ("CMYK", "raw"),
    ):
        PIL.Image.fromarray(stack[0, 0]).convert(mode).save(
            path, compression=compression, dpi=(9, 9), tiffinfo={274: 6}
        )
        found.append(path.read_bytes())
    return [b"\5" + data for data in found]


def png_seeds(folder):
    path = folder / "seed.png"
    plane = np.arange(30, dtype=np.uint8).reshape(5, 6)
    ma.resample_file(nifti(plane.astype(np.uint16)), path)
    found = [path.read_bytes()]
    for mode, transparency in (("P", 1), ("1", None), ("RGB", (1, 1, 1)), ("LA", None)):
        PIL.Image.fromarray(plane).convert(mode).save(path, transparency=transparency)
        found.append(path.read_bytes())
    return [b"\6" + data for data in found]


def with_right_checksums(png):
    """Or else no changed chunk would be read."""
    data = bytearray(png)
    start = 8
    while (end := start + 8 + int.from_bytes(data[start : start + 4])) + 4 <= len(data):
        data[end : end + 4] = zlib.crc32(data[start + 4 : end]).to_bytes(4)
        start = end + 4
    return bytes(data)


def with_another_value(data, rng):
    """One value of a JSON document, at any depth, is removed or replaced."""
    with suppress(ValueError, IndexError, TypeError):
        parent = document = json.loads(data[1:])
        while True:
            key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
            if not parent[key] or not isinstance(parent[key], dict | list) or rng.random() < 0.15:
                break
            parent = parent[key]
        parent[key] = rng.choice([None, [], {}, "", "x", "space", "..", 0, -1, 2, 1e308, True, [1], parent[key]])
        if rng.random() < 0.2:
            del parent[key]
        return data[:1] + json.dumps(document).encode()
    return data


def attempt(target, folder, choice, data):
    ending = ENDINGS[target][choice % len(ENDINGS[target])]
    path = folder / f"case{ending}"
    if ending == ".png":
        data = with_right_checksums(data)
    if target == "zarr":
        shutil.rmtree(path, ignore_errors=True)
        shutil.copytree(folder / f"{choice % 4 // 2}.zarr", path)
    (path / METADATA[choice % 4] if target == "zarr" else path).write_bytes(data)
    if describe(path) and ending != ".h5":
        output = folder / f"out{'.nii' if ending == '.mnc' else ending}"
        ma.resample_file(path, output, shape=(3, 3, 1 if ending == ".png" else 3), force=True)
        describe(output)
