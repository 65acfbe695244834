"""VOIs as a format can hold them, with a warning for what it cannot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import warn
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.voi.model import Curve, Voi, is_spline, kept_by, outline_of
from mipaffine.voi.slices import skips_slices, slice_numbers

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


def in_slices(voi: Voi, file: VoiFile, image: Image, tolerance: float) -> Voi:
    """For a format that needs slices: the VOI, resliced if its contours do not lie in each of the image's."""
    from mipaffine.voi.trace import resliced

    levels = image.levels if file.refers_to_series else None  # other formats count the grid's slices
    in_planes = slice_numbers(voi.contours(), image.grid, tolerance, levels=levels) is not None
    if in_planes and not skips_slices(voi, image.grid, levels):
        return voi
    warn(f"{file.path}: this format needs contours in the image's slices, so VOI {voi.name!r} was resliced.")
    return resliced(voi, image.grid, levels)


def report_dropped_columns(vois: Sequence[Voi], file: VoiFile, kept: Sequence[str] = ()) -> None:
    columns = ((name, cells) for voi in vois for curve in voi.curves for name, cells in curve.columns.items())
    if names := {name: None for name, cells in columns if name not in kept and any(cells)}:
        warn(f"{file.path}: this format has no place for the points' {', '.join(names)}. A .csv keeps them.")


def joined(vois: Sequence[Voi]) -> tuple[Floats, dict[str, Sequence[str]]]:
    """All vertices in order, and every column at full length."""
    curves = [curve for voi in vois for curve in voi.curves]
    if len(curves) == 1:
        return curves[0].points, dict(curves[0].columns)
    columns: dict[str, list[str]] = {name: [] for curve in curves for name in curve.columns}
    for curve in curves:
        for name, cells in columns.items():
            cells += curve.columns.get(name) or [""] * len(curve)
    return np.concatenate([np.empty((0, 3)), *(curve.points for curve in curves)]), dict(columns)


def without_splines(vois: Sequence[Voi], file: VoiFile, *, keeps_points: bool) -> list[Voi]:
    """For a format other than Slicer's markups. A spline becomes a fine polygon, unless the format `keeps_points`."""
    if oriented_from(vois, "markups"):
        warn(f"{file.path}: this format has no place for the points' orientation. A .mrk.json keeps it.")
    if not any(is_spline(curve) for voi in vois for curve in voi.curves):
        return list(vois)
    if keeps_points:
        warn(f"{file.path}: only the control points of splines are kept, and will be read as a polygon's vertices.")
        return list(vois)
    return [replace(voi, curves=[Curve(outline_of(c)) if is_spline(c) else c for c in voi.curves]) for voi in vois]


def oriented_from(vois: Sequence[Voi], format: str) -> list[Voi]:
    """Those whose file, of that format, gave points other axes than the world's."""
    return [voi for voi in vois if kept_by(voi).get("slicer", {}).get("oriented") == format]
