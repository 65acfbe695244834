"""GIFTI surfaces, through nibabel. Points are taken as scanner RAS, as Workbench does, unless the file leads there."""

import copy
from pathlib import Path

import numpy as np
from nibabel.gifti.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage
from nibabel.gifti.parse_gifti_fast import GiftiImageParser
from nibabel.nifti1 import data_type_codes

from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.surfaces import GIFTI, Surface
from mipaffine.formats.text.decoder import parse_number
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

# NIfTI's codes for spaces, and GIFTI's for encodings.
_SCANNER = 1
_TEMPLATES = (3, 4, 5)
_GZIPPED_BASE64 = 3
_EXTERNAL = 4

_SURFACE_AXES = {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": (0, 0, 0)}
"""The VolGeom keys of a volume whose surface RAS is its scanner RAS."""
# Both are printed with about six decimals.
_MATRIX_ROUND_OFF = 1e-5
_KEY_ROUND_OFF = 1e-4


class _Parser(GiftiImageParser):
    """Refuses a file that lacks some of its arrays, of which nibabel would only warn."""

    def EndElementHandler(self, name: str) -> None:
        announced = getattr(self, "expected_numDA", None)
        if name == "GIFTI" and self.img is not None and announced not in (None, self.img.numDA):
            raise ValueError(f"it announces {announced} data arrays, and holds {self.img.numDA}")
        GiftiImageParser.EndElementHandler(self, name)


def read(path: Path, image: Grid | None, places: bool) -> Surface:
    document = _parse(path)
    sets = document.get_arrays_from_intent("pointset")
    triangles = document.get_arrays_from_intent("triangle")
    if any(array.data is None for array in (*sets, *triangles)):
        raise _damaged(path, "an array has no data")
    shapes = {array.data.shape[1:] for array in (*sets, *triangles)}
    if len(sets) != 1 or len(triangles) > 1 or shapes != {(3,)}:
        raise FormatError(
            f"{path}: a surface has one POINTSET of x, y and z and at most one TRIANGLE array; this file has "
            f"{len(sets)} and {len(triangles)}. Data on vertices, such as .func.gii, needs no moving."
        )
    to_world = _to_world(sets[0], path)
    with np.errstate(invalid="ignore"):
        corners = triangles[0].data.astype(np.int32) if triangles else np.empty((0, 3), np.int32)
        return Surface(str(path), GIFTI.name, to_world.apply(sets[0].data), corners, to_world, None, document)


def _parse(path: Path) -> GiftiImage:
    parser = _Parser(mmap=False)  # type: ignore[no-untyped-call]
    with accessing(path), path.open("rb") as file:
        try:
            parser.parse(fptr=file)  # type: ignore[no-untyped-call]
        except MemoryError:
            raise
        except Exception as error:  # expat, base64, zlib and NumPy each have errors of their own
            raise _damaged(path, error) from error
    if not isinstance(parser.img, GiftiImage):
        raise _damaged(path, "it has no GIFTI element")
    return parser.img


def _damaged(path: Path, cause: object) -> FormatError:
    return FormatError(f"{path}: the GIFTI file is damaged or cut off ({cause!s:.200}). Copy it again.")


def _to_world(points: GiftiDataArray, path: Path) -> TransMatrix:
    system = points.coordsys
    if system is not None and system.dataspace == _SCANNER:
        return TransMatrix.identity()
    matrix = np.eye(4) if system is None or np.size(system.xform) != 16 else np.reshape(system.xform, (4, 4))
    has_matrix = not np.allclose(matrix, np.eye(4), atol=_MATRIX_ROUND_OFF)
    if has_matrix and system.xformspace == _SCANNER:
        return matrix_from(matrix, f"{path}: its CoordinateSystemTransformMatrix")
    offsets = (
        (parse_number(str(points.meta.get(f"VolGeom{name}_{side}", usual))) or 0) - usual
        for name, vector in _SURFACE_AXES.items()
        for side, usual in zip("RAS", vector, strict=True)
    )
    has_keys = max(map(abs, offsets)) > _KEY_ROUND_OFF
    if has_keys or has_matrix:
        warn(
            f"{path}: by its {'VolGeom keys' if has_keys else 'CoordinateSystemTransformMatrix'} its points may be in "
            "FreeSurfer's surface RAS, but they are taken as scanner RAS. If they are not, move FreeSurfer's own "
            "file, or convert it with `mris_convert --to-scanner`."
        )
    return TransMatrix.identity()


def render(surface: Surface, path: Path) -> bytes:
    if not isinstance(surface.source_metadata, GiftiImage):
        warn(f"{path}: only the mesh is kept, in scanner RAS; {surface.name}'s volume geometry is dropped.")
        system = GiftiCoordSystem(_SCANNER, _SCANNER)
        image = GiftiImage()
        image.add_gifti_data_array(GiftiDataArray(surface.points.astype(np.float32), "pointset", coordsys=system))
        image.add_gifti_data_array(GiftiDataArray(surface.triangles.astype(np.int32), "triangle"))
        return bytes(image.to_xml())
    image = copy.deepcopy(surface.source_metadata)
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
            array.encoding = _GZIPPED_BASE64
            array.ext_fname = ""
            array.ext_offset = 0
    return bytes(image.to_xml(mode="force"))
