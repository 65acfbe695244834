"""The gradient table that belongs to a diffusion series: found or named, rotated, and written with the output."""

import logging
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mipaffine.errors import MipaffineError, OptionError, OutputExistsError, option, warn
from mipaffine.formats.atomic import check_writable, remove_with_outputs, write_text
from mipaffine.formats.format import by_ending
from mipaffine.formats.gradients import read_fsl, read_mrtrix, render_fsl, render_mrtrix, tables_beside, tables_named
from mipaffine.formats.images import FORMATS
from mipaffine.formats.images.header_fields import GradientTable
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import output_files, stem_of
from mipaffine.geometry.directions import rotation_of
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.options import GradientOptions
from mipaffine.jobs.resampling.plan import ResamplingPlan

_log = logging.getLogger("mipaffine")


@dataclass(frozen=True)
class _Source:
    paths: tuple[Path, ...]
    """A .bvec and its .bval, a .b, or none for the image's own table."""
    is_named: bool

    def read(self, image: Image) -> GradientTable:
        if not self.paths:
            assert image.gradients
            return image.gradients()
        table = read_mrtrix(*self.paths) if len(self.paths) == 1 else read_fsl(self.paths[0], self.paths[1], image.grid)
        if len(table.b_values) != image.volume_count:
            raise OptionError(
                f"{self.paths[0]}: it has {len(table.b_values)} gradients, but {image.name} has {image.volume_count} "
                "volumes. Check that they belong together."
            )
        return table


def with_gradients(
    image: Image, plan: ResamplingPlan, output: Path, stem: Path, options: GradientOptions, *, force: bool
) -> tuple[ResamplingPlan, Callable[[], None], list[str]]:
    """The plan with any table inside its image, what writes the tables beside it, and a line on each.

    A table that was only found never stops the job. The tables of an output that is replaced go with it.
    """
    inside = None
    row = by_ending(FORMATS, output)
    notes = []
    texts: dict[Path, str] = {}
    sources = _sources(image, options, finds=not plan.holds_directions)
    for source in sources:
        try:
            table = _moved(source.read(image), image, plan)
            if row and row.holds_gradients:
                inside = table
                notes = [f"Wrote the gradients into {output}."]
                break
            if files := _files(table, source, image, plan.result, output, stem, force):
                texts |= files
                notes.append(f"Wrote the gradients to {' and '.join(map(str, files))}.")
        except MipaffineError as error:
            if source.is_named:
                raise
            warn(f"the gradients are left behind, and may not fit the output. {error}")

    inputs = [*_all_tables_beside(image), *(path for source in sources for path in source.paths)]
    outdated = _outdated_tables(output, stem, [*inputs, *texts]) if force else []
    if outdated:
        notes.append(f"Removed the earlier {' and '.join(map(str, outdated))}.")

    def write() -> None:
        for path in outdated:
            remove_with_outputs(path)
        for path, text in texts.items():
            write_text(path, text, force=force)

    return plan.then(partial(_with_table, table=inside), changes_voxels=False), write, notes


def report(notes: list[str]) -> None:
    if notes:
        _log.info(" ".join(notes))


def _with_table(image: Image, table: GradientTable | None) -> Image:
    return image if table is None else replace(image, gradients=lambda: table)


def _all_tables_beside(image: Image) -> list[Path]:
    return list(tables_named(image.path.parent, stem_of(image.path))) if image.path and image.path.name else []


def _outdated_tables(output: Path, stem: Path, spared: list[Path]) -> list[Path]:
    """Those that would pass for the new image's. Where another image has the same stem, they may be its own."""
    tables = [path for path in tables_named(stem.parent, stem.name) if not _is_among(path, spared)]
    if not tables:
        return []
    own = [output] if output == stem else output_files(output)
    namesakes = (stem.with_name(stem.name + ending) for row in FORMATS for ending in row.endings)
    other = next((path for path in namesakes if os.path.exists(path) and not _is_among(path, own)), None)  # noqa: PTH110
    if other is None:
        return tables
    warn(
        f"{' and '.join(map(str, tables))} may belong to {other}, and not to {output}, so nothing is removed. "
        "Give the output another stem."
    )
    return []


def _sources(image: Image, options: GradientOptions, finds: bool) -> list[_Source]:
    named = options.given("bvec", "bval", "grad")
    if named and (not options.gradients or ("grad" in named and len(named) > 1)):
        raise OptionError(
            f"give {option('bvec')} with {option('bval')}, or {option('grad')}, or {option('gradients', False)}; "
            "not several of them."
        )
    if options.grad is not None:
        return [_Source((options.grad,), True)]
    beside = tables_beside(image)
    if named:
        bvec = options.bvec or beside.get(".bvec")
        bval = options.bval or beside.get(".bval")
        if bval is None and bvec is not None and bvec.with_suffix(".bval").is_file():
            bval = bvec.with_suffix(".bval")
        if bvec is None or bval is None:
            raise OptionError(f"{bvec or bval}: it is half of a pair. Give both {option('bvec')} and {option('bval')}.")
        return [_Source((bvec, bval), True)]
    if not options.gradients or not finds:
        return []
    if image.gradients:
        return [_Source((), False)]
    if ".bvec" in beside and ".bval" not in beside:
        warn(
            f"the gradients are left behind: {beside['.bvec']} has no .bval beside it. Give that with {option('bval')}."
        )
    groups = ((".bvec", ".bval"), (".b",))
    return [_Source(tuple(beside[end] for end in group), False) for group in groups if set(group) <= beside.keys()]


def _moved(table: GradientTable, image: Image, plan: ResamplingPlan) -> GradientTable:
    if plan.mixes_volumes:
        raise OptionError(
            f"{image.name}: {option('tr')} blends volumes of different gradients. "
            f"Leave it out, or give {option('gradients', False)}."
        )
    rotations = np.array([rotation_of(np.asarray(matrix)[:3, :3]) for matrix in plan.chain.linear.matrices])
    if plan.chain.has_warp:
        rest = rotation_of(np.asarray(plan.chain.nearest_matrices[0])[:3, :3]) @ rotations[0].T
        degrees = np.degrees(np.arccos(np.clip((np.trace(rest) - 1) / 2, -1, 1)))
        warn(
            f"{image.name}: one gradient serves a whole volume, so it follows the linear steps alone, and not the "
            f"warp, whose own overall rotation is {degrees:.0f} degrees. Fit first, and warp the tensors."
        )
    order = slice(None, None, -1 if plan.chain.linear.time.scale < 0 else 1)
    return GradientTable((rotations @ table.directions[:, :, None])[order, :, 0], table.b_values[order])


def _files(
    table: GradientTable, source: _Source, image: Image, result: Image, output: Path, stem: Path, force: bool
) -> dict[Path, str]:
    endings = (".b",) if len(source.paths) == 1 else (".bvec", ".bval")
    paths = [stem.with_name(stem.name + ending) for ending in endings]
    texts = _rendered(table, result.grid, paths)
    replaces_input = image.path is not None and _is_among(output, [image.path])
    if not replaces_input and any(_is_among(path, source.paths) for path in paths):  # as from dwi.nii to dwi.nii.gz
        if texts == _rendered(source.read(image), image.grid, paths):
            return {}
        raise OutputExistsError(f"{paths[0]}: it is the input's own table, so it stays. Give the output another stem.")
    for path in paths:
        check_writable(path, force=force)
    return dict(zip(paths, texts, strict=True))


def _rendered(table: GradientTable, grid: Grid, paths: list[Path]) -> tuple[str, ...]:
    return (render_mrtrix(table),) if len(paths) == 1 else render_fsl(table, grid, paths[0])


def _is_among(path: Path, others: Iterable[Path]) -> bool:
    """By what they lead to, and where letter case does not count, by the file itself."""
    for other in others:
        with suppress(OSError):
            if os.path.realpath(path) == os.path.realpath(other) or path.samefile(other):
                return True
    return False
