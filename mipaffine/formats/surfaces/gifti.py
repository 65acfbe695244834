"""GIFTI surfaces, through nibabel. Points are taken as scanner RAS, as Workbench does, unless the file leads there."""

import copy
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import gifti as nibabel_gifti
from nibabel.nifti1 import data_type_codes

from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.surfaces.surface import Surface
from mipaffine.formats.text.decoder import parse_number
from mipaffine.formats.transforms.parsing import matrix_from
from mipaffine.geometry.matrix import TransMatrix

gifti: Any = nibabel_gifti  # it has no annotations

_SCANNER, _TEMPLATES = 1, (3, 4, 5)
_SURFACE_AXES = {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": (0, 0, 0)}
_EXTERNAL = 4


def read(path: Path) -> Surface:
    with accessing(path), warnings.catch_warnings():
        path.stat()
        warnings.filterwarnings("error", "Actual # of data arrays")
        try:
            image: Any = gifti.GiftiImage.from_file_map(
                gifti.GiftiImage.make_file_map({"image": str(path)}), mmap=False
            )
            sets, triangles = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
            shapes = {array.data.shape[1:] for array in (*sets, *triangles)}
        except Exception as error:  # expat, base64, zlib and NumPy each have errors of their own
            raise FormatError(
                f"{path}: the GIFTI file is damaged or cut off ({error!s:.200}). Copy it again."
            ) from None
    if len(sets) != 1 or len(triangles) > 1 or shapes != {(3,)}:
        raise FormatError(
            f"{path}: a surface has one POINTSET of x, y and z and at most one TRIANGLE array; this file has "
            f"{len(sets)} and {len(triangles)}. Data on vertices, such as .func.gii, needs no moving."
        )
    to_world = _to_world(sets[0], path)
    with np.errstate(invalid="ignore"):
        corners = triangles[0].data.astype(np.int32) if triangles else np.empty((0, 3), np.int32)
        return Surface(str(path), "GIFTI", to_world.apply(sets[0].data), corners, to_world, None, image)


def _to_world(points: Any, path: Path) -> TransMatrix:
    system = points.coordsys
    if system is not None and system.dataspace == _SCANNER:
        return TransMatrix.identity()
    matrix = np.eye(4) if system is None or np.size(system.xform) != 16 else np.reshape(system.xform, (4, 4))
    has_matrix = not np.allclose(matrix, np.eye(4), atol=1e-5)
    if has_matrix and system.xformspace == _SCANNER:
        return matrix_from(matrix, f"{path}: its CoordinateSystemTransformMatrix")
    offsets = (
        (parse_number(str(points.meta.get(f"VolGeom{name}_{side}", usual))) or 0) - usual
        for name, vector in _SURFACE_AXES.items()
        for side, usual in zip("RAS", vector, strict=True)
    )
    if (has_keys := max(map(abs, offsets)) > 1e-4) or has_matrix:
        warn(
            f"{path}: by its {'VolGeom keys' if has_keys else 'CoordinateSystemTransformMatrix'} its points may be in "
            "FreeSurfer's surface RAS, but they are taken as scanner RAS. If they are not, move FreeSurfer's own "
            "file, or convert it with `mris_convert --to-scanner`."
        )
    return TransMatrix.identity()


def render(surface: Surface, path: Path) -> bytes:
    image: Any
    if not isinstance(surface.origin, gifti.GiftiImage):
        warn(f"{path}: only the mesh is kept, in scanner RAS; {surface.name}'s volume geometry is dropped.")
        system = gifti.GiftiCoordSystem(_SCANNER, _SCANNER)
        image = gifti.GiftiImage()
        image.add_gifti_data_array(gifti.GiftiDataArray(surface.points.astype(np.float32), "pointset", coordsys=system))
        image.add_gifti_data_array(gifti.GiftiDataArray(surface.triangles.astype(np.int32), "triangle"))
        return bytes(image.to_xml())
    image = copy.deepcopy(surface.origin)
    (points,) = image.get_arrays_from_intent("pointset")
    points.data = surface.to_world.inv().apply(surface.points).astype(np.float32)
    points.datatype = data_type_codes["float32"]
    system = points.coordsys
    if surface.push and system is not None and system.dataspace == _SCANNER and system.xformspace in _TEMPLATES:
        system.xform = np.reshape(system.xform, (4, 4)) @ np.asarray(surface.push.inv())  # to the same place there
    for array in image.get_arrays_from_intent("triangle"):
        array.data = surface.triangles.astype(array.data.dtype)
    if image.get_arrays_from_intent("vector"):
        warn(f"{path}: the VECTOR arrays of {surface.name} are kept as they are, and not rotated.")
    for array in image.darrays:
        if array.encoding == _EXTERNAL:  # that file holds the unmoved points
            array.encoding, array.ext_fname, array.ext_offset = 3, "", 0
    return bytes(image.to_xml(mode="force"))
