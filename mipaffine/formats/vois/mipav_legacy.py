"""MIPAV's older .voi text files: counts and voxel indices, one value a line."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mipaffine.errors import warn
from mipaffine.formats.mipav_releases import MARK, needs_mark
from mipaffine.formats.text.decoder import Line, split_lines
from mipaffine.formats.vois import mipav_xml as mipav
from mipaffine.formats.vois.rendering import in_slices, report_dropped_columns
from mipaffine.formats.vois.voi_file import VoiFile, color_from
from mipaffine.voi.model import KINDS, KeptMipav, Voi, keeping
from mipaffine.voi.slices import EXACTLY, slice_numbers

_CURVES, _POINTS = "MIPAV VOI FILE", "MIPAV PTS FILE"
_OUR_WORDS = "# curve type"  # MIPAV writes "curveType"


def read(file: VoiFile) -> list[Voi]:
    text = file.read_text()
    lines = split_lines(text, file.path, "#")
    start = next((i for i, line in enumerate(lines[:6]) if line.words.upper() in (_CURVES, _POINTS)), None)
    if start is None:
        raise file.error(f"a MIPAV .voi starts with {_CURVES!r}, and this does not. Check the path.")
    rest = iter(lines[start + 1 :])

    def take() -> Line:
        if (line := next(rest, None)) is None:
            raise lines[-1].error("the file ends before its counts are met: it is cut off, or a count is wrong.")
        return line

    def count() -> range:
        line = take()
        number = line.integer()
        if number < 0:
            raise line.error(f"a count cannot be {number}. Correct the line.")
        return range(number)

    kind = mipav.kind_from(take())
    file.require_image("this VOI is in MIPAV's voxel indices")
    color_lines = [take() for _ in "rgba"]
    *rgb, alpha = (line.integer() for line in color_lines)
    kept = KeptMipav(alpha=color_from([alpha] * 3, color_lines[3].place)[0], file_name=file.path.stem)
    stored = []
    for _ in count():
        slice_line = take()
        for _ in count():
            points = [[*take().finite_numbers(2), slice_line.integer()] for _ in count()]
            if not points:
                raise slice_line.error("a curve in this slice has no points. Correct the file.")
            stored.append(mipav.StoredCurve(np.array(points, dtype=np.float64), True, slice_line))
    if last := next(rest, None):  # the oldest files have no ID
        kept["id"] = last.integer()
    if extra := next(rest, None):
        raise extra.error("more lines follow than the counts announce. Correct the counts.")
    curves = mipav.in_world(stored, kind, file)
    if _OUR_WORDS in text and MARK not in text:
        mipav.report_other_meaning(stored, curves, file)
    return [keeping(Voi(curves, file.path.stem, color_from(rgb, color_lines[0].place)), {"mipav": kept})]


def render(vois: Sequence[Voi], file: VoiFile) -> str | None:
    voi, curve_type = mipav.only_voi(vois, file)
    report_dropped_columns(vois, file)
    image = file.require_image("a .voi holds voxel indices")
    pieces = mipav.pieces_of(in_slices(voi, file, image, EXACTLY))
    numbers = slice_numbers(pieces, image.grid, EXACTLY)
    if numbers is None:
        raise file.error(f"a .voi holds curves in slices, and VOI {voi.name!r} lies between them. Write .xml.")
    by_slice = defaultdict(list)
    inside = [index for index, number in enumerate(numbers) if 0 <= number < image.grid.shape[2]]
    for number, voxels in mipav.numbered([pieces[i] for i in inside], [numbers[i] for i in inside], file):
        by_slice[number].append(mipav.within_first_column(voxels) if voi.contours() else voxels)
    if beyond := len(pieces) - len(inside):
        warn(f"{file.path}: left out {beyond} curves beyond the image's slices, for which MIPAV refuses a .voi.")
    if not by_slice:
        mipav.report_empty(voi, file)
        return None

    color = zip(
        (*(voi.color or mipav.DEFAULT_COLOR), mipav.alpha_of(voi)), ("red", "green", "blue", "alpha"), strict=True
    )
    remark = f"{_OUR_WORDS}. {MARK}" if needs_mark(image, file.mipav_flip) else _OUR_WORDS
    lines = [_POINTS if KINDS[curve_type] == "point" else _CURVES, f"{curve_type}\t\t{remark}"]
    lines += [*(f"{value}\t\t# {name}" for value, name in color), f"{len(by_slice)}\t\t# slices"]
    for number, curves in sorted(by_slice.items()):
        lines += [f"{number}\t\t# slice number", f"{len(curves)}\t\t# curves in the slice"]
        for points in curves:
            lines += [f"{len(points)}\t\t# points in the curve", *mipav.coordinates(points, " ")]
    return "\r\n".join([*lines, f"{mipav.unique_id(voi)}\t\t# unique ID", ""])
