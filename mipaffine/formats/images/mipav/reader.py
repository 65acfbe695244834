"""MIPAV's own images: NAME.xml, and the voxels in NAME.raw. Its world is LPS, in the file's units."""

import math
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import FormatError, MissingFileError, option, warn
from mipaffine.formats.images import MIPAV, ImageFormat, raw_stream
from mipaffine.formats.images.header_fields import (
    LARGEST_TIME,
    MILLIMETRES,
    SECONDS,
    LengthUnit,
    SourceMetadata,
    TimeUnit,
    Timing,
    VoxelKind,
    as_description,
    factor_of,
    in_units,
    known_factor,
)
from mipaffine.formats.images.image import RGB, Image, damaged, grid_of
from mipaffine.formats.text import decoder
from mipaffine.formats.text.xml import Element, parse_xml
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.mipav_frame import MipavReading

LARGEST_HEADER = 64 * 2**20
TYPES = {
    "Byte": "i1",
    "Unsigned Byte": "u1",
    "Short": "i2",
    "Unsigned Short": "u2",
    "Integer": "i4",
    "Unsigned Integer": "u4",
    "Long": "i8",
    "Float": "f4",
    "Double": "f8",
    "Complex": "c8",
    "Complex Double": "c16",
}
COLOURS = {"ARGB": "u1", "ARGB Ushort": "u2", "ARGB Float": "f4"}
DIRECTIONS = {
    "L": "Right to Left",
    "R": "Left to Right",
    "P": "Anterior to Posterior",
    "A": "Posterior to Anterior",
    "S": "Inferior to Superior",
    "I": "Superior to Inferior",
}
TRUE_DIRECTIONS = "Scanner Anatomical"

_LONGEST_NAME = 256  # bytes; a file system refuses to look for a longer one
_LEAST_COSINE = 0.5  # between an oblique axis and the world axis that it is named after
_VECTORS = {name.lower(): np.eye(3)[n // 2] * (-1) ** n for n, name in enumerate(DIRECTIONS.values())}
_COMPRESSIONS = {"none": "", "gzipped": ".gz", "bz2zipped": ".bz2", "zipped": ".zip"}
_OTHER_QUANTITIES: dict[str, TimeUnit] = {"hertz": "hertz", "part_per_million": "ppm", "radians_per_second": "radian/s"}
_DESCRIPTIVE = ("subject-information", "scan-attributes", "investigators", "sets", "lut", "history", "talairach")


@record
class MipavMetadata(SourceMetadata):
    path: Path
    unit: str
    millimetres: float
    """For that unit."""
    by_axis_names: Floats | None
    """From voxels to LPS in that unit by the names of the axes, if its matrix overrules them."""
    modality: str | None
    unread: str
    """The descriptive elements, in words. Not even our own writer keeps them."""

    def lost_in(self, format: ImageFormat) -> str:
        return "" if format is MIPAV else self.unread


def read(path: Path, header_only: bool) -> Image:
    name = str(path)
    root = _root_of(path)
    if root.tag != "image" or not root.all("dataset-attributes"):
        hint = f"Give it to `mipaffine voi`, or with {option('voi')}" if root.tag == "voi" else "Check the path"
        raise FormatError(f"{name}: this XML is not a MIPAV image, which has Dataset-attributes. {hint}.")
    fields = root.all("dataset-attributes")[0]
    shape = tuple(element.line.integer() for element in fields.all("extents"))
    steps = [each.line.finite_numbers(1)[0] for each in _one(fields, "Resolutions").all("resolution")]
    if not 2 <= len(shape) <= 5 or len(steps) < len(shape) or min(steps[: min(len(shape), 3)]) <= 0:
        raise damaged(name, f"it has {len(shape)} Extents, and the Resolutions {steps[:5]}")
    ndim = min(len(shape), 3)
    names = [*("" if e.line.words == "unknown" else e.line.text.strip() for e in fields.all("units")), *[""] * 5]
    factors = [factor_of(unit, MILLIMETRES, f"{name}: by its Units, an axis") for unit in names[:ndim]]
    starts = [*(element.line.finite_numbers(1)[0] for element in fields.all("origin")), 0, 0, 0, 0]
    placement = _placement(fields, shape, steps[:ndim], starts[:ndim], np.divide(factors, factors[0]), name)
    with np.errstate(all="ignore"):
        grid = grid_of(name, shape, in_units(np.asarray(RAS_TO_LPS) @ placement.lps, factors[0]))

    extra_shape = shape[3:]
    time = _timing(names[3], steps[3], starts[3]) if extra_shape else Timing(unit=_time_unit(names[3]))
    voxels = _Voxels(path, root, fields, grid.shape, math.prod(extra_shape))
    if not header_only:
        voxels.check()
    unread = ", ".join(dict.fromkeys(child.tag for child in root.children if child.tag in _DESCRIPTIVE))
    modality = next((each.line.text for each in fields.all("modality")), None)
    unit = names[0] or "Millimeters"
    return Image(
        name,
        MIPAV.name,
        grid,
        (voxels.count, 3) if voxels.is_wide_colour else extra_shape,
        voxels.dtype,
        voxels.volumes,
        path=path,
        kind=VoxelKind.CHANNELS if voxels.is_wide_colour else VoxelKind.VALUES,
        time=time,
        unit=LengthUnit.suiting(factors[0]),
        description=as_description("".join(each.line.text for each in fields.all("description"))),
        mipav=MipavReading(
            MIPAV.mipav_opens_as,
            factors[0],
            scanner=placement.scanner,
            has_further_matrices=placement.has_further_matrices,
        ),
        source_metadata=MipavMetadata(
            path, unit, factors[0], placement.by_axis_names, modality, unread and f"its {unread}"
        ),
    )


def _time_unit(unit: str) -> TimeUnit:
    return _OTHER_QUANTITIES.get(unit.lower(), "second")


def _timing(unit: str, step: float, start: float) -> Timing:
    """A spectrum keeps its own numbers, and an axis of an unknown quantity has no step."""
    factor = 1.0 if unit.lower() in _OTHER_QUANTITIES else known_factor(unit, SECONDS) or 0.0
    return Timing(unit=_time_unit(unit)).at(*np.clip([step * factor, start * factor], -LARGEST_TIME, LARGEST_TIME))


def _one(parent: Element, tag: str) -> Element:
    found = parent.all(tag.lower())
    if not found:
        raise parent.place.error(f"a MIPAV image needs its {tag}, and this has none. Save it from MIPAV again.")
    return found[0]


def _word(parent: Element, tag: str, choices: Collection[str]) -> str:
    line = _one(parent, tag).line
    found = next((choice for choice in choices if choice.lower() == line.words), None)
    if found is None:
        raise line.error(f"the {tag} {line.text[:40]!r} is not supported. Choose from: {', '.join(choices)}.")
    return found


class _Placement(NamedTuple):
    """Each matrix starts from voxels, and is in the first axis's unit."""

    lps: Floats
    scanner: Floats | None = None
    """To MIPAV's scanner space, where that is not LPS."""
    has_further_matrices: bool = False
    by_axis_names: Floats | None = None
    """To LPS by the names of the axes, if a matrix overrules them."""


def _placement(
    fields: Element, shape: tuple[int, ...], steps: list[float], starts: list[float], scales: Floats, name: str
) -> _Placement:
    def placed(axes: Floats, upright: Floats) -> Floats:
        """The origins are in the order of the `upright` axes."""
        origin = np.abs(upright) @ (scales * starts)
        return homogeneous(np.pad(axes * scales * steps, ((0, 0), (0, 3 - len(steps)))), origin)

    stated = _named_axes(fields, len(steps), name)
    named = np.eye(3)[:, : len(steps)] if stated is None else stated
    with np.errstate(all="ignore"):
        by_names = placed(named, named)
        if len(steps) == 2:
            return _Placement(by_names)
        matrices = _matrices(fields)
        scanned = [_directions(matrix) for label, matrix in matrices if label == TRUE_DIRECTIONS.lower()]
        if scanned:
            axes = scanned[0]
            has_further = len(matrices) > 1
            if _agree(axes, named):
                return _Placement(placed(axes, named), has_further_matrices=has_further)
            # A registration's result has the reference's matrix and origins, but the moving image's axis names.
            upright = _nearest_upright(axes)
            if stated is not None and upright is not None:
                return _Placement(placed(axes, upright), has_further_matrices=has_further, by_axis_names=by_names)
            return _Placement(by_names, has_further_matrices=has_further)

        scanner = by_names.copy()
        if named[1, 2] < 0:
            scanner[1, 3] += 2 * (shape[2] - 1) * steps[2] * scales[2]
        from_nifti = [
            _directions(matrix)
            for _, matrix in matrices
            if np.allclose(np.linalg.norm(matrix[:3, :3], axis=0), steps, rtol=1e-3)
            and np.allclose(matrix[:3, 3], starts, rtol=1e-4, atol=1e-3 * min(steps))
        ]
        if from_nifti and _agree(from_nifti[0], named):
            return _Placement(placed(from_nifti[0], named), scanner)
    if from_nifti and stated is not None:
        warn(
            f"{name}: its Subject-axis-orientation contradicts its Matrix, as after a registration in MIPAV; going by "
            "the former, which may mirror it. To be sure, resample the moving image by the registration's .mtx."
        )
    return _Placement(by_names, scanner)


def _named_axes(fields: Element, ndim: int, name: str) -> Floats | None:
    """As columns, in LPS; None if the header does not name them."""
    words = [each.line.words for each in fields.all("subject-axis-orientation")]
    axes = np.transpose([_VECTORS.get(word, np.zeros(3)) for word in (*words, "", "", "")[:ndim]])
    if np.linalg.matrix_rank(axes) == ndim:
        return axes
    warn(
        f"{name}: its Subject-axis-orientation states no orientation, so left and right are unknown; assuming "
        "LPS. Set it in MIPAV to be sure."
    )
    return None


def _directions(matrix: Floats) -> Floats:
    return np.asarray(matrix[:3, :3] / np.linalg.norm(matrix[:3, :3], axis=0))


def _agree(axes: Floats, upright: Floats) -> bool:
    return bool(((axes * upright).sum(axis=0) > _LEAST_COSINE).all())


def _nearest_upright(axes: Floats) -> Floats | None:
    """Each on its nearest world axis; None if two share one, or the matrix is no orientation at all."""
    upright = np.sign(axes) * np.eye(3)[:, np.abs(axes).argmax(axis=0)]
    return upright if np.isfinite(axes).all() and np.linalg.matrix_rank(upright) == 3 else None


def _matrices(fields: Element) -> list[tuple[str, Floats]]:
    found = []
    for matrix in fields.all("matrix"):
        numbers = [each.line.numbers(1)[0] for each in matrix.all("data")]
        if len(numbers) == 16:
            found.append(("".join(each.line.words for each in matrix.all("transform-id")), np.reshape(numbers, (4, 4))))
    return found


class _Voxels:
    def __init__(self, path: Path, root: Element, fields: Element, shape: tuple[int, int, int], count: int) -> None:
        self.name = path
        self.shape = shape
        self.count = count
        self.kind = _word(fields, "Data-type", [*TYPES, *COLOURS, "Boolean"])
        order = ">" if _word(fields, "Endianess", ["Big", "Little"]) == "Big" else "<"
        self.root = root
        self.compression = _compression(fields)
        self.stored: DType = np.dtype(order + (TYPES | COLOURS).get(self.kind, "u1"))
        self.is_wide_colour = self.kind in COLOURS and self.kind != "ARGB"
        self.dtype: DType = RGB if self.kind == "ARGB" else self.stored.newbyteorder("=")
        self.offset = next((each.line.integer() for each in fields.all("image-offset")), 0)
        self.stored_shape: tuple[int, ...] = (4, *shape) if self.kind in COLOURS else shape
        if self.kind == "Boolean":  # each slice is padded to whole words of 64 bits
            self.stored_shape = (-(-shape[0] * shape[1] // 64) * 8, shape[2])

    @property
    def path(self) -> Path:
        found = _voxel_files(self.name, self.root)
        if not found:
            name = _voxel_names(self.name, self.root)[-1]
            raise MissingFileError(f"{self.name}: its voxels are in {name}, which is missing. Put it beside it.")
        return found[0]

    def check(self) -> None:
        path = self.path
        needed = math.prod(self.stored_shape) * self.count * self.stored.itemsize
        if self.compression != "bz2zipped":
            raw_stream.check_length(self.name, path, needed, gzipped=self.compression != "none")
        if self.offset or (self.compression == "none" and path.stat().st_size > needed):
            warn(
                f"{self.name}: its Image-offset is {self.offset}, and {path.name} has {path.stat().st_size:,} bytes "
                f"for {needed:,} of voxels. They are read from the file's start, as MIPAV does."
            )

    def volumes(self) -> Iterator[Array]:
        for colour in range(1, 4) if self.is_wide_colour else [0]:
            for values in self._arrays():
                if self.kind == "Boolean":
                    bits = np.unpackbits(values, axis=0, count=self.shape[0] * self.shape[1])
                    yield bits.reshape(self.shape, order="F")
                elif self.kind == "ARGB":
                    yield np.asfortranarray(values[1:]).T.view(RGB).T[0]
                else:
                    yield np.asfortranarray(values[colour] if colour else values, self.dtype)

    def _arrays(self) -> Iterator[Array]:
        path = self.path
        with raw_stream.reading(self.name, path), ExitStack() as stack:
            file: Any = stack.enter_context(path.open("rb"))
            try:
                if self.compression == "zipped":
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    file = stack.enter_context(archive.open(archive.namelist()[0]))
                else:
                    file = raw_stream.decompressing(
                        file, {"gzipped": "gzip", "bz2zipped": "bzip2"}.get(self.compression)
                    )
                for index in range(self.count):
                    values = raw_stream.read_array(self.name, file, self.stored_shape, self.stored)
                    if index == self.count - 1:
                        raw_stream.verify_checksum(file)
                    yield values
            except (zipfile.BadZipFile, IndexError, RuntimeError) as error:
                raise damaged(path, error) from None


def members(path: Path) -> tuple[Path, Path]:
    return path, path.with_suffix(".RAW" if path.suffix.isupper() else ".raw")


def data_files(path: Path) -> list[Path]:
    root = _root_of(path)
    if not root.all("dataset-attributes"):  # a VOI
        return []
    return _voxel_files(path, root)[:1]


def _voxel_files(path: Path, root: Element) -> list[Path]:
    """Those that exist of the names that its voxels may have."""
    names = (name for name in _voxel_names(path, root) if len(name.encode(errors="replace")) < _LONGEST_NAME)
    return [path.parent / name for name in names if (path.parent / name).is_file()]


def _voxel_names(path: Path, root: Element) -> list[str]:
    """The one that the header gives comes before NAME.raw."""
    named = root.attributes.get("filename", "").replace("\\", "/").rpartition("/")[2]
    ending = _COMPRESSIONS[_compression(root.all("dataset-attributes")[0])]
    return [name.removesuffix(ending) + ending for name in (named, members(path)[1].name) if name]


def _compression(fields: Element) -> str:
    return _word(fields, "Compression", _COMPRESSIONS) if fields.all("compression") else "none"


def _root_of(path: Path) -> Element:
    return parse_xml(decoder.decode(decoder.read_bytes(path, LARGEST_HEADER)), str(path))
