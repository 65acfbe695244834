"""GIFTI surfaces, through nibabel. Points are taken as scanner RAS, as Workbench does, unless the file leads there."""

import copy
import gzip
import zlib
from pathlib import Path

import numpy as np
from nibabel.gifti.gifti import GiftiCoordSystem, GiftiDataArray, GiftiImage
from nibabel.gifti.parse_gifti_fast import GiftiImageParser
from nibabel.nifti1 import data_type_codes

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, accessing, warn
from mipaffine.formats.surfaces import GIFTI, Surface
from mipaffine.formats.text.decoder import check_size, parse_number
from mipaffine.formats.transforms.matrices import matrix_from
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

LARGEST_UNZIPPED = 2 * 2**30
_MOST_AXES = 6  # GIFTI has Dim0 to Dim5

# NIfTI's codes for spaces, and GIFTI's for encodings and orders.
_SCANNER = 1
_TEMPLATES = (3, 4, 5)
_ASCII = 1
_GZIPPED_BASE64 = 3
_EXTERNAL = 4
_ROW_MAJOR = 1

_SURFACE_AXES = {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": (0, 0, 0)}
"""The VolGeom keys of a volume whose surface RAS is its scanner RAS."""
# Both are printed with about six decimals.
_MATRIX_ROUND_OFF = 1e-5
_KEY_ROUND_OFF = 1e-4


class _Parser(GiftiImageParser):
    """Reads text in its stated order, and refuses a file that lacks an array, of which nibabel would only warn."""

    def __init__(self, path: Path) -> None:
        super().__init__(mmap=False)  # type: ignore[no-untyped-call]
        self._path = path
        self._text: list[str] = []

    def StartElementHandler(self, name: str, attrs: dict[str, str]) -> None:
        if name == "DataArray" and int(attrs.get("Dimensionality", 0)) > _MOST_AXES:  # nibabel would count up to it
            raise ValueError(f"an array's Dimensionality is above {_MOST_AXES}")
        GiftiImageParser.StartElementHandler(self, name, attrs)

    def CharacterDataHandler(self, data: str) -> None:
        if self.write_to == "Data" and self.da is not None and self.da.encoding == _ASCII:
            self._text.append(data)
        else:
            GiftiImageParser.CharacterDataHandler(self, data)

    def EndElementHandler(self, name: str) -> None:
        if self._text and self.da is not None:
            GiftiImageParser.CharacterDataHandler(self, self._in_order("".join(self._text), self.da))
            self._text.clear()
        announced = getattr(self, "expected_numDA", None)
        if name == "GIFTI" and self.img is not None and announced not in (None, self.img.numDA):
            raise ValueError(f"it announces {announced} data arrays, and holds {self.img.numDA}")
        GiftiImageParser.EndElementHandler(self, name)

    def _in_order(self, text: str, array: GiftiDataArray) -> str:
        """On one line, since nibabel gives line ends a meaning. It also writes rows, whatever order it states."""
        widths = [len(line.split()) for line in text.splitlines() if line.strip()]
        is_in_rows = len(array.dims) == 2 and min(array.dims) > 1 and [len(widths), *set(widths)] == list(array.dims)
        if array.ind_ord == _ROW_MAJOR or not is_in_rows:
            return " ".join(text.split())
        warn(
            f"{self._path}: its text is laid out in rows under ColumnMajorOrder. It is read in rows, as nibabel writes "
            "it; Workbench would read columns. If the mesh is scrambled, convert it with `wb_command -gifti-convert`."
        )
        return text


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
    parser = _Parser(path)
    with accessing(path), _unzipped(path) if _is_zipped(path) else path.open("rb") as file:
        try:
            parser.parse(fptr=file)  # type: ignore[no-untyped-call]
        except (MemoryError, Warning):
            raise
        except Exception as error:  # expat, base64, zlib and NumPy each have errors of their own
            raise _damaged(path, error) from error
    if not isinstance(parser.img, GiftiImage):
        raise _damaged(path, "it has no GIFTI element")
    return parser.img


def _is_zipped(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _unzipped(path: Path) -> gzip.GzipFile:
    """The stream, once its length is known to be within the limit. Nothing is held meanwhile."""
    try:
        with gzip.open(path) as file:
            size = file.seek(LARGEST_UNZIPPED + 1)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise _damaged(path, error) from error
    check_size(path, LARGEST_UNZIPPED, size)
    return gzip.open(path)


def _damaged(path: object, cause: object) -> FormatError:
    return FormatError(f"{path}: the GIFTI file is damaged or cut off ({cause!s:.200}). Copy it again.")


def _stated_matrix(system: GiftiCoordSystem | None, name: object) -> Floats:
    """Some programs leave it empty."""
    if system is None or system.xform is None or not np.size(system.xform):
        return np.eye(4)
    if np.size(system.xform) != 16 or not (np.abs(system.xform) <= np.finfo(np.float32).max).all():
        raise _damaged(name, "its CoordinateSystemTransformMatrix is not 16 finite numbers")
    return np.reshape(system.xform, (4, 4))


def _to_world(points: GiftiDataArray, path: Path) -> TransMatrix:
    system = points.coordsys
    matrix = _stated_matrix(system, path)
    if system is not None and system.dataspace == _SCANNER:
        return TransMatrix.identity()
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
    document = _as_xml(surface, path)
    return gzip.compress(document, mtime=0) if _is_zipped(path) else document


def _as_xml(surface: Surface, path: Path) -> bytes:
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
        # It still leads to the same place there.
        system.xform = _stated_matrix(system, surface.name) @ np.asarray(surface.push.inv())
    for array in image.get_arrays_from_intent("triangle"):
        array.data = surface.triangles.astype(array.data.dtype)
    if image.get_arrays_from_intent("vector"):
        warn(f"{path}: the VECTOR arrays of {surface.name} are kept as they are, and not rotated.")
    for array in image.darrays:
        if array.encoding == _ASCII:  # nibabel writes text in rows, whatever order it states
            array.ind_ord = _ROW_MAJOR
        if array.encoding == _EXTERNAL:  # that file holds the unmoved points
            array.encoding = _GZIPPED_BASE64
            array.ext_fname = ""
            array.ext_offset = 0
    return bytes(image.to_xml(mode="force"))
