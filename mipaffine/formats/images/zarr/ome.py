"""OME-Zarr's metadata, and its named axes to a grid and back.

A coordinate is translation + scale * index, and grows in the direction of its axis's orientation.
ngff-zarr would rename, reorder or drop too much of the metadata, so it reads only versions before 0.4.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import field
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.extras import import_extra
from mipaffine._support.records import record
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.images.header_fields import (
    MILLIMETRES,
    NO_SPACE,
    SCANNER_SPACE,
    SECONDS,
    LengthUnit,
    Timing,
    factor_of,
)
from mipaffine.formats.images.image import Image, damaged, grid_of
from mipaffine.geometry.grid import Grid

ORDER = ("t", "c", "z", "y", "x")
GEOMETRY = "coordinateTransformations"

_ORIENTATIONS = {
    "R": "left-to-right",
    "L": "right-to-left",
    "A": "posterior-to-anterior",
    "P": "anterior-to-posterior",
    "S": "inferior-to-superior",
    "I": "superior-to-inferior",
}
_DIRECTIONS = {name: np.eye(3)[i // 2] * (-1) ** i for i, name in enumerate(_ORIENTATIONS.values())}
_SYSTEMS = "coordinateSystems"
_UPRIGHT_WITHIN = 1e-3  # voxels, over the whole grid
_MICROMETRES_BELOW = 0.5  # mm
CREATOR = {"name": "mipaffine"}
TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_OTHER_DIMS = {"time": "t"}
_KEPT = ("omero", "image-label")
_KNOWN = ("multiscales", "version", "ome", "_creator", *_KEPT)


@record
class Axes:
    dims: Sequence[str]
    """Names from `ORDER`, as the array has them."""
    scale: Mapping[str, float] = field(default_factory=dict)
    translation: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str | None] = field(default_factory=dict)
    orientations: Mapping[str, str] = field(default_factory=dict)

    @property
    def spatial(self) -> list[str]:
        return [dim for dim in "xyz" if dim in self.dims]

    @property
    def space(self) -> int:
        return SCANNER_SPACE if all(self.orientations.get(dim) in _DIRECTIONS for dim in self.spatial) else NO_SPACE

    def transformations(self) -> list[dict[str, Any]]:
        terms = {"scale": self.scale, "translation": self.translation}
        return [{"type": kind, kind: [values[dim] for dim in self.dims]} for kind, values in terms.items()]

    def layout(self, name: str, shape: Sequence[int], ours: bool) -> tuple[Grid, tuple[int, ...]]:
        """The grid and the further axes of an array of this shape."""
        if (
            len(shape) != len(set(self.dims))
            or len(shape) != len(self.dims)
            or not {"x", "y"} <= set(self.dims) <= set(ORDER)
        ):
            raise FormatError(
                f"{name}: the axes are {', '.join(self.dims)}. Name them from t, c, z, y and x, with y and x."
            )
        size = dict(zip(self.dims, shape, strict=True))
        frames: tuple[int, ...] = (size["t"],) if "t" in size else ()
        if "c" in size:
            frames = (size.get("t", 1), size["c"])
        oriented = self.space != NO_SPACE
        self._report_frame(name, oriented, ours)

        affine = np.diag([0.0, 0, 0, 1])
        for axis, dim in enumerate(self.spatial):
            direction = _DIRECTIONS[self.orientations[dim]] if oriented else np.eye(3)[axis]
            direction = direction * self._factor(name, dim, MILLIMETRES)
            affine[:3, axis] = direction * self.scale.get(dim, 1.0)
            affine[:3, 3] += direction * self.translation.get(dim, 0.0)
        lengths = tuple(size.get(dim, 1) for dim in "xyz")
        grid = grid_of(name, (*lengths, *frames) if frames or "z" in size else lengths[:2], affine)
        return grid, frames

    def length_unit(self, name: str) -> LengthUnit:
        if self._factor(name, "x", MILLIMETRES) < _MICROMETRES_BELOW:
            return LengthUnit.MICROMETER
        return LengthUnit.MILLIMETER if self.units.get("x") else LengthUnit.UNKNOWN

    def timing(self, name: str) -> Timing:
        seconds = self._factor(name, "t", SECONDS)
        time = Timing(unit="second" if "t" in self.dims else "unknown")
        return time.at(self.scale.get("t", 1.0) * seconds, self.translation.get("t", 0.0) * seconds)

    def _factor(self, name: str, dim: str, table: dict[str, float]) -> float:
        return factor_of(self.units.get(dim), table, f"{name}: the axis {dim}")

    def _report_frame(self, name: str, oriented: bool, ours: bool) -> None:
        if not oriented:
            warn(
                f"{name}: the store does not say which side is left; taking its axes {', '.join(self.dims)} as they "
                "are, with x, y and z as world R, A and S. Give OME-Zarr axes an orientation to be sure."
            )
        elif not ours and any(self.translation.get(dim) for dim in self.spatial):
            named = [self.orientations[dim] for dim in self.spatial]
            if all(named != [_ORIENTATIONS[code] for code in codes[: len(named)]] for codes in ("RAS", "LPS")):
                warn(
                    f"{name}: reading each translation along its own axis's orientation. Some converters put an RAS "
                    "or LPS origin there instead; check the centre that `mipaffine info` gives."
                )


def axes_of(image: Image, name: str, before: Axes | None) -> Axes:
    """The axes that hold `image`, in the order and the units of those that it came in."""
    grid = image.grid
    frames = image.extra_shape
    affine = np.asarray(grid.affine)
    codes = grid.axis_codes
    directions = np.array([_DIRECTIONS[_ORIENTATIONS[code]] for code in codes])
    slant = (
        np.abs(affine[:3, :3].T / grid.spacing[:, None] - directions).max(axis=1)
        * grid.spacing
        * (np.array(grid.shape) - 1)
    )
    if slant.max() > _UPRIGHT_WITHIN * grid.spacing.min():
        raise FormatError(
            f"{name}: a Zarr store holds a scale and a translation, and this grid is oblique. "
            f"Add {option('fit', True)} to resample into an axis-aligned box, "
            f"give an axis-aligned {option('like')}, or write NIfTI."
        )
    if len(frames) > 2 or image.dtype.names:
        raise FormatError(
            f"{name}: a Zarr store holds numbers along t, c, z, y and x, and this image is not that. Write NIfTI."
        )

    origin = directions @ affine[:3, 3]
    had = before.dims if before else ()
    present = {"x", "y", *had}
    if len(frames) == 1 or frames[:1] > (1,):
        present.add("t")
    if len(frames) == 2:
        present.add("c")
    if grid.shape[2] > 1 or origin[2] or (not before and grid.ndim == 3):
        present.add("z")
    dims = had if set(had) == present else [dim for dim in ORDER if dim in present]

    units: dict[str, str | None]
    if before:
        units = {dim: before.units.get(dim, before.units.get("x")) for dim in "xyz"}
        units["t"] = before.units.get("t")
    else:
        units = dict.fromkeys("xyz", image.unit.value or LengthUnit.MILLIMETER.value)
        units["t"] = "second" if image.time.is_time else None
    scale = {"c": 1.0}
    translation = {"c": 0.0}
    for dim, step, start in zip("xyz", grid.spacing, origin, strict=True):
        millimetres = factor_of(units[dim], MILLIMETRES, name)
        scale[dim], translation[dim] = (float(f"{value / millimetres:.13g}") + 0.0 for value in (step, start))
    factor = image.time.seconds_per_unit / factor_of(units["t"], SECONDS, name)
    scale["t"] = float(f"{image.time.stated_step * factor:.7g}") or 1.0
    translation["t"] = float(f"{image.time.stated_start * factor:.7g}")

    oriented = image.space != NO_SPACE or codes != "RAS"
    orientations = {dim: _ORIENTATIONS[code] for dim, code in zip("xyz", codes, strict=True) if oriented}
    return Axes(
        dims,
        {dim: scale[dim] for dim in dims},
        {dim: translation[dim] for dim in dims},
        {dim: units[dim] for dim in dims if units.get(dim) is not None},
        {dim: orientations[dim] for dim in dims if dim in orientations},
    )


@record
class Description:
    """What a resampled store inherits."""

    name: str = "image"
    version: str = "0.5"
    axis_names: Mapping[str, str] = field(default_factory=dict)
    """The store's own for t, c, z, y and x."""
    kept: Mapping[str, Any] = field(default_factory=dict)
    """Channel settings, and labels' colours and properties."""
    others: Sequence[str] = ()
    """The names of attributes that we do not know."""


def read(path: Path, attributes: Mapping[str, Any]) -> tuple[Path, Axes, Description, bool]:
    """The finest level's array, its axes, and whether we wrote the store."""
    ome = attributes.get("ome", attributes)
    entry = _entries(path, ome, "multiscales")[0]
    if len(ome["multiscales"]) > 1:
        warn(f"{path}: it has {len(ome['multiscales'])} multiscales, and only the first is read.")
    for parent in (attributes, ome, ome.get("scene")):
        _refuse_transformations(path, parent)
    if _SYSTEMS in entry:
        entry = _in_its_own_system(path, entry)
    level, axes, names = _typed(path, entry) if _are_objects(entry.get("axes")) else _through_ngff_zarr(path, entry)
    if ".." in Path(level).parts or Path(level).is_absolute():
        raise FormatError(f"{path}: the path of its first dataset, {level[:80]!r}, leads out of the store. Correct it.")
    kept = {key: ome[key] for key in _KEPT if isinstance(ome.get(key), Mapping)}
    others = [key for key in {*attributes, *ome} if key not in _KNOWN]
    version = "0.4" if (path / ".zgroup").exists() else "0.5"
    description = Description(str(entry.get("name") or "image"), version, names, kept, sorted(others))
    return path / level, axes, description, attributes.get("_creator") == CREATOR


def transformations_in(path: Path, parent: Mapping[str, Any], *, is_needed: bool = False) -> list[Mapping[str, Any]]:
    steps = _field(path, parent, GEOMETRY) if is_needed else parent.get(GEOMETRY)
    return _entries(path, parent, GEOMETRY) if steps else []


def scale_and_translation(
    path: Path, steps: Sequence[Mapping[str, Any]], dims: Sequence[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """Of these transformations in turn, by axis. Any of another kind is refused."""
    scale = dict.fromkeys(dims, 1.0)
    translation = dict.fromkeys(dims, 0.0)
    for step in steps:
        kind = _field(path, step, "type")
        if kind == "identity":
            continue
        if kind not in ("scale", "translation"):
            raise _unread(path, f"a transformation of type {kind!r:.40}")
        if kind not in step and "path" in step:
            raise _unread(path, f"a {kind} that is given by its 'path'")
        for dim, number in _numbers_of(path, step, dims).items():
            if kind == "scale":
                scale[dim] *= number
                translation[dim] *= number
            else:
                translation[dim] += number
    return scale, translation


def _unread(path: Path, what: str) -> FormatError:
    return FormatError(
        f"{path}: the image has {what}, and only its own scale and translation are read. "
        f"Remove that from its {GEOMETRY}, and give it with {option('transform')}."
    )


def _refuse_transformations(path: Path, parent: object) -> None:
    """Those that lead on from the image's own coordinates."""
    for step in transformations_in(path, parent) if isinstance(parent, Mapping) else ():
        kind = _field(path, step, "type")
        if kind != "identity":
            raise _unread(path, f"a transformation of type {kind!r:.40} to another of its {_SYSTEMS}")


def _in_its_own_system(path: Path, entry: Mapping[str, Any]) -> Mapping[str, Any]:
    """An entry of version 0.6, as 0.5 would have it. Its axes are those of the system that its levels lead to."""
    _refuse_transformations(path, entry)
    dataset = _entries(path, entry, "datasets")[0]
    systems = _entries(path, entry, _SYSTEMS)
    system = systems[0]
    steps = []
    for step in transformations_in(path, dataset, is_needed=True):
        steps += _entries(path, step, "transformations") if step.get("type") == "sequence" else [step]
        output = step.get("output")
        name = output.get("name") if isinstance(output, Mapping) else output
        system = next((each for each in systems if each.get("name") == name), system)
    return {**entry, "axes": _entries(path, system, "axes"), "datasets": [{**dataset, GEOMETRY: steps}]}


def _numbers_of(path: Path, step: Mapping[str, Any], dims: Sequence[str]) -> dict[str, float]:
    """A scale's or a translation's, by axis."""
    kind = str(_field(path, step, "type"))
    numbers = _field(path, step, kind)
    try:
        return dict(zip(dims, map(float, numbers), strict=True))
    except (TypeError, ValueError, OverflowError) as error:
        raise damaged(path, f"its {kind} is not {len(dims)} numbers") from error


def _field(path: Path, parent: object, key: str) -> Any:
    if not isinstance(parent, Mapping) or key not in parent:
        raise damaged(path, f"it lacks {key!r}")
    return parent[key]


def _entries(path: Path, parent: object, key: str) -> list[Mapping[str, Any]]:
    entries = _field(path, parent, key)
    if not entries or not _are_objects(entries):
        raise damaged(path, f"its {key!r} is not a list of objects")
    return list(entries)


def _are_objects(entries: object) -> bool:
    return isinstance(entries, list | tuple) and all(isinstance(entry, Mapping) for entry in entries)


@contextmanager
def calling_zarr(name: object) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # each codec and parser has errors of its own
        raise damaged(name, f"it lacks {error}" if isinstance(error, KeyError) else error) from error


def _typed(path: Path, entry: Mapping[str, Any]) -> tuple[str, Axes, dict[str, str]]:
    dims = _dims(path, entry["axes"])
    dataset = _entries(path, entry, "datasets")[0]
    steps = [*transformations_in(path, dataset, is_needed=True), *transformations_in(path, entry)]
    scale, translation = scale_and_translation(path, steps, dims)
    by_dim = dict(zip(dims, entry["axes"], strict=True))
    units = {dim: str(axis["unit"]) for dim, axis in by_dim.items() if axis.get("unit")}
    sides = {
        dim: str(_field(path, axis["orientation"], "value")) for dim, axis in by_dim.items() if axis.get("orientation")
    }
    names = {dim: str(axis["name"]) for dim, axis in by_dim.items()}
    return str(_field(path, dataset, "path")), Axes(dims, scale, translation, units, sides), names


def _dims(path: Path, axes: Sequence[Mapping[str, Any]]) -> list[str]:
    """An axis's type says what it is. Those in space keep x, y and z if they have them, or else end in x."""
    names = [str(_field(path, axis, "name")).lower() for axis in axes]
    types = [axis.get("type") or TYPES.get(name, "channel") for axis, name in zip(axes, names, strict=True)]
    spatial = [name for name, kind in zip(names, types, strict=True) if kind == "space"]
    letters = list("zyx"[3 - len(spatial) :])
    in_space = iter(spatial if sorted(spatial) == sorted(letters) else letters)
    dims = [next(in_space, "") if kind == "space" else _OTHER_DIMS.get(str(kind), "c") for kind in types]
    if len(spatial) not in (2, 3) or len(set(dims)) < len(dims):
        raise FormatError(
            f"{path}: its axes are of the types {', '.join(map(str, types))[:200]}. Two or three in space, one of time "
            "and one other are supported."
        )
    if len(spatial) == 2 and "z" in spatial:
        warn(f"{path}: its plane of {' and '.join(spatial)} is taken as y and x.")
    return dims


def _through_ngff_zarr(path: Path, entry: Mapping[str, Any]) -> tuple[str, Axes, dict[str, str]]:
    _refuse_transformations(path, entry)
    ngff_zarr = import_extra("ngff_zarr", "dask")
    with calling_zarr(path):
        multiscales = ngff_zarr.from_ngff_zarr(str(path))
        image = multiscales.images[0]

    def by_axis(values: Any) -> dict[str, Any]:
        return {dim.lower(): value for dim, value in (values or {}).items()}

    sides = {dim: str(side.value) for dim, side in by_axis(image.axes_orientations).items() if side}
    dims = [dim.lower() for dim in image.dims]
    axes = Axes(dims, by_axis(image.scale), by_axis(image.translation), by_axis(image.axes_units), sides)
    return str(multiscales.metadata.datasets[0].path), axes, {}
