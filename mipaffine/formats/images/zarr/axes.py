"""Named axes with a scale, a translation, a unit and an orientation, to a grid and back.

A coordinate is translation + scale * index, and grows in the direction of its axis's orientation.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header

from mipaffine.errors import FormatError, warn
from mipaffine.formats.images.image import Image, grid_of
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.formats.images.units import MILLIMETRES, SECONDS, factor_of
from mipaffine.geometry.grid import Grid

ORDER = ("t", "c", "z", "y", "x")

_NIFTI_UNITS = {1000.0: "meter", 1.0: "millimeter", 0.001: "micrometer"}
_ORIENTATIONS = {
    "R": "left-to-right",
    "L": "right-to-left",
    "A": "posterior-to-anterior",
    "P": "anterior-to-posterior",
    "S": "inferior-to-superior",
    "I": "superior-to-inferior",
}
_DIRECTIONS = {name: np.eye(3)[i // 2] * (-1) ** i for i, name in enumerate(_ORIENTATIONS.values())}
_UPRIGHT_WITHIN = 1e-3  # voxels, over the whole grid


@dataclass(frozen=True)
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

    def transformations(self) -> list[dict[str, Any]]:
        terms = {"scale": self.scale, "translation": self.translation}
        return [{"type": kind, kind: [values[dim] for dim in self.dims]} for kind, values in terms.items()]

    def layout(self, name: str, shape: Sequence[int], ours: bool) -> tuple[Grid, tuple[int, ...], Nifti1Header]:
        """The grid, the frames and the header of an array of this shape."""
        if (
            len(shape) != len(set(self.dims))
            or len(shape) != len(self.dims)
            or not {"x", "y"} <= set(self.dims) <= set(ORDER)
        ):
            raise FormatError(
                f"{name}: the axes are {', '.join(self.dims)}. Name them from t, c, z, y and x, with y and x."
            )
        size = dict(zip(self.dims, shape, strict=True))
        frames = (size.get("t", 1), size["c"]) if "c" in size else (size["t"],) if "t" in size else ()
        oriented = all(self.orientations.get(dim) in _DIRECTIONS for dim in self.spatial)
        self._report_frame(name, oriented, ours)

        affine = np.diag([0.0, 0, 0, 1])
        for axis, dim in enumerate(self.spatial):
            direction = _DIRECTIONS[self.orientations[dim]] if oriented else np.eye(3)[axis]
            direction = direction * self._factor(name, dim, MILLIMETRES)
            affine[:3, axis] = direction * self.scale.get(dim, 1.0)
            affine[:3, 3] += direction * self.translation.get(dim, 0.0)
        lengths = tuple(size.get(dim, 1) for dim in "xyz")
        grid = grid_of(name, (*lengths, *frames) if frames or "z" in size else lengths[:2], affine)

        header: Any = Nifti1Header()
        header["sform_code"] = oriented
        is_small = self._factor(name, "x", MILLIMETRES) < 0.5
        header.set_xyzt_units(
            "micron" if is_small else "mm" if self.units.get("x") else None, "sec" if "t" in size else None
        )
        seconds = self._factor(name, "t", SECONDS)
        header["pixdim"][4] = self.scale.get("t", 1.0) * seconds
        header["toffset"] = self.translation.get("t", 0.0) * seconds
        return grid, frames, header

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
    grid, header, frames = image.grid, image.header, image.extra_shape
    affine, codes = np.asarray(grid.affine), grid.axis_codes
    directions = np.array([_DIRECTIONS[_ORIENTATIONS[code]] for code in codes])
    slant = (
        np.abs(affine[:3, :3].T / grid.spacing[:, None] - directions).max(axis=1)
        * grid.spacing
        * (np.array(grid.shape) - 1)
    )
    if slant.max() > _UPRIGHT_WITHIN * grid.spacing.min():
        raise FormatError(
            f"{name}: a Zarr store holds a scale and a translation, and this grid is oblique. Add --fit to resample "
            "into an upright box, give an upright --like, or write NIfTI."
        )
    if len(frames) > 2 or image.dtype.names:
        raise FormatError(
            f"{name}: a Zarr store holds numbers along t, c, z, y and x, and this image is not that. Write NIfTI."
        )

    origin, had = directions @ affine[:3, 3], before.dims if before else ()
    present = {"x", "y", *had, *"t" * (len(frames) == 1 or frames[:1] > (1,)), *"c" * (len(frames) == 2)}
    if grid.shape[2] > 1 or origin[2] or (not before and grid.ndim == 3):
        present.add("z")
    dims = had if set(had) == present else [dim for dim in ORDER if dim in present]

    unit = _NIFTI_UNITS[nifti_header.millimetres_per_unit(header)]
    units = {dim: before.units.get(dim, before.units.get("x")) if before else unit for dim in "xyz"}
    units["t"] = before.units.get("t") if before else "second" if nifti_header.seconds_per_unit(header) else None
    scale, translation = {"c": 1.0}, {"c": 0.0}
    for dim, step, start in zip("xyz", grid.spacing, origin, strict=True):
        millimetres = factor_of(units[dim], MILLIMETRES, name)
        scale[dim], translation[dim] = (float(f"{value / millimetres:.13g}") + 0.0 for value in (step, start))
    seconds = (nifti_header.seconds_per_unit(header) or 1.0) / factor_of(units["t"], SECONDS, name)
    tr, start = (float(f"{float(value) * seconds:.7g}") for value in (header["pixdim"][4], header["toffset"]))
    scale["t"], translation["t"] = tr or 1.0, start

    oriented = header["sform_code"] or header["qform_code"] or codes != "RAS"
    orientations = {dim: _ORIENTATIONS[code] for dim, code in zip("xyz", codes, strict=True) if oriented}
    terms: Any = scale, translation, units, orientations
    return Axes(dims, *({dim: term[dim] for dim in dims if term.get(dim) is not None} for term in terms))
