"""Small inputs and readers for the file-format cases. They follow the formats' specifications, not mipaffine."""

import bz2
import gzip
import json
import re

import helpers
import nibabel as nib
import numpy as np
import zarr
from scipy.spatial.transform import Rotation

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
NRRD_TYPES = {
    "u1": ("uchar", "unsigned char", "uint8", "uint8_t"),
    "i2": ("short", "signed short", "int16", "int16_t"),
    "u2": ("ushort", "unsigned short", "uint16", "uint16_t"),
    "i4": ("int", "signed int", "int32", "int32_t"),
    "f4": ("float",),
    "f8": ("double",),
}


def attempt(folder, *arguments):
    return helpers.attempt(*arguments, folder=folder)


def run(folder, *arguments):
    result = attempt(folder, *arguments)
    assert result.exit_code == 0, result.stderr
    return result


def mentions(result, pattern):
    return re.search(pattern, result.stderr, re.IGNORECASE) is not None


def shown_matrix(folder, *arguments):
    """The push in RAS mm, or one for each volume."""
    return np.array(json.loads(run(folder, "matrix", "show", "--json", *arguments).stdout)["ras"])


def ramp(shape, dtype="i2"):
    """Every voxel has its own value."""
    return np.arange(1, np.prod(shape) + 1).reshape(shape, order="F").astype(dtype)


def affine(spacing, origin, degrees=(0, 0, 0)):
    turn = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return nib.affines.from_matvec(turn * spacing, origin)


def write_nifti(path, data, matrix):
    image = nib.Nifti1Image(data, matrix)
    image.set_qform(matrix, 1)
    image.set_sform(matrix, 1)
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(path)
    return image


def read_nifti(path):
    """The values, and the affine in mm whichever unit the header uses."""
    image = nib.load(path, mmap=False)  # Windows cannot replace a mapped file
    factor = {"micron": 1e-3, "meter": 1e3}.get(image.header.get_xyzt_units()[0], 1.0)
    return np.asanyarray(image.dataobj), np.diag([factor, factor, factor, 1]) @ image.affine


def assert_same_in_world(path, data, matrix, tolerance=1e-4):
    """The NIfTI at `path` has the same values at the same places, in any order of the three spatial axes."""
    found, found_matrix = read_nifti(path)
    change = nib.orientations.ornt_transform(nib.io_orientation(found_matrix), nib.io_orientation(matrix))
    found_matrix = found_matrix @ nib.orientations.inv_ornt_aff(change, found.shape)
    found = nib.apply_orientation(found, change)
    assert found.shape == data.shape, f"{found.shape} instead of {data.shape}"
    np.testing.assert_allclose(found_matrix, matrix, atol=tolerance)
    np.testing.assert_array_equal(found, data)


def write_nrrd(path, data, lines, encoding="raw"):
    """`data` has its fastest axis first, as the `sizes` field does."""
    header = [
        "NRRD0005",
        f"type: {NRRD_TYPES[data.dtype.str[1:]][0]}",
        f"dimension: {data.ndim}",
        f"sizes: {' '.join(map(str, data.shape))}",
        "endian: little",
        f"encoding: {encoding}",
        *lines,
    ]
    pack = {"raw": bytes, "gzip": gzip.compress, "bzip2": bz2.compress}[encoding]
    path.write_bytes("\n".join(header).encode() + b"\n\n" + pack(data.tobytes(order="F")))


def read_nrrd(path):
    """The array (fastest axis first), the fields, and the key/value pairs."""
    header, _, body = path.read_bytes().partition(b"\n\n")
    lines = [line for line in header.decode().splitlines()[1:] if not line.startswith("#")]
    pairs = dict(line.split(":=", 1) for line in lines if ":=" in line)
    fields = dict(line.split(": ", 1) for line in lines if ":=" not in line)
    code = next(code for code, names in NRRD_TYPES.items() if fields["type"] in names)
    dtype = (">" if fields.get("endian") == "big" else "<") + code
    body = gzip.decompress(body) if fields["encoding"] in ("gz", "gzip") else body
    return np.frombuffer(body, dtype).reshape(integers(fields["sizes"]), order="F"), fields, pairs


def integers(text):
    return [int(word) for word in text.split()]


def nrrd_axes(fields):
    """Each axis's direction, or None for an axis that is not in space."""
    items = re.findall(r"none|\([^)]*\)", fields["space directions"])
    return [None if item == "none" else json.loads(f"[{item[1:-1]}]") for item in items]


def list_axis_last(data, fields):
    return np.moveaxis(data, nrrd_axes(fields).index(None), -1)


def write_ome_zarr(path, data, axes, scale, name="image", extra=None):
    """An OME-Zarr 0.4 image of one level. Each of `axes` is a name and a type; space is in millimetres."""
    group = zarr.open_group(path, mode="w", zarr_format=2)
    encoding = {"name": "v2", "separator": "/"}
    group.create_array("0", shape=data.shape, dtype=data.dtype, chunk_key_encoding=encoding)[...] = data
    described = [
        {"name": axis, "type": kind} | ({"unit": "millimeter"} if kind == "space" else {}) for axis, kind in axes
    ]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": list(scale)}]}
    multiscales = [{"version": "0.4", "name": name, "axes": described, "datasets": [level]}]
    group.attrs.update({"multiscales": multiscales, **(extra or {})})


def read_ome_zarr(path):
    """The finest level's array, and the OME attributes."""
    group = zarr.open_group(path, mode="r")
    attributes = dict(group.attrs.get("ome", group.attrs))
    return group[attributes["multiscales"][0]["datasets"][0]["path"]][...], attributes
