"""The gradient table that belongs to a diffusion series: found or named, rotated, and written with the output."""

import logging
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Floats
from mipaffine.errors import MipaffineError, OptionError, OutputExistsError, accessing, option, warn
from mipaffine.formats.atomic import check_writable, remove_with_outputs, write_text
from mipaffine.formats.file_identity import is_among
from mipaffine.formats.gradients import (
    read_fsl,
    read_mrtrix,
    render_fsl,
    render_mrtrix,
    tables_beside,
    tables_named,
    tables_nearby,
)
from mipaffine.formats.images.header_fields import GradientTable
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.input_files import namesakes
from mipaffine.geometry.directions import convention_frame, rotation_of
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.files.account import Account
from mipaffine.jobs.files.outputs import FileOutput, SeriesOutput
from mipaffine.jobs.options import GradientOptions
from mipaffine.jobs.resampling.plan import ResamplingPlan

_SAME_DIRECTION = 1e-4  # in a unit vector's components; tables are seldom stored with more digits

_log = logging.getLogger("mipaffine")


@record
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


@dataclass
class MovedTables:
    output: Path
    inside: GradientTable | None = None
    texts: dict[Path, str] = field(default_factory=dict)
    outdated: list[Path] = field(default_factory=list)
    """Those of an output that is replaced, which go with it."""
    in_the_way: list[Path] = field(default_factory=list)
    """Those that would be replaced or removed, but for want of `force`."""

    @property
    def claimed(self) -> list[Path]:
        return [*self.texts, *self.outdated, *self.in_the_way]

    def put_into(self, image: Image) -> Image:
        table = self.inside
        return image if table is None else replace(image, gradients=lambda: table)

    def write(self, *, force: bool) -> None:
        for path in self.outdated:
            remove_with_outputs(path)
        for path, text in self.texts.items():
            write_text(path, text, force=force)

    def report(self) -> None:
        notes = []
        if self.inside is not None:
            notes.append(f"Wrote the gradients into {self.output}.")
        if self.texts:
            notes.append(f"Wrote the gradients to {_listed(list(self.texts))}.")
        if self.outdated:
            notes.append(f"Removed the earlier {_listed(self.outdated)}.")
        if notes:
            _log.info(" ".join(notes))


def moved_tables(
    image: Image, plan: ResamplingPlan, target: FileOutput | SeriesOutput, options: GradientOptions, account: Account
) -> MovedTables:
    """A table that was only found never stops the job."""
    moved = MovedTables(target.path)
    grid = target.grid_as_read(plan.result.grid)
    sources = _sources(image, options, finds=not plan.holds_directions)
    if options.gradients and not sources and not plan.holds_directions:
        _report_tables_nearby(image, plan, grid)
    for source in sources:
        try:
            table = _moved(source.read(image), image, plan)
            if target.format.holds_gradients:
                moved.inside = table
                break
            moved.texts |= _files(table, grid, source, image, target, account)
        except MipaffineError as error:
            if source.is_named:
                raise
            warn(f"the gradients are left behind, and may not fit the output. {error}")

    # Where the input is replaced, a table of its own is outdated by a new one alone.
    is_superseded = account.is_in_place and bool(moved.texts or moved.inside)
    spared = [*moved.texts, *(read.path for read in account.reads if read.option or not is_superseded)]
    stale = [path for path in tables_named(target.stem.parent, target.stem.name) if not is_among(path, spared)]
    other = _namesake(target) if stale else None
    if other and target.options.force:
        warn(
            f"{_listed(stale)} may belong to {other}, and not to {target.path}, so nothing is removed. "
            "Give the output another stem."
        )
    elif target.options.force:
        moved.outdated = stale
    elif sources and not other:
        moved.in_the_way = stale
    return moved


def _listed(paths: list[Path]) -> str:
    return " and ".join(map(str, paths))


def _namesake(target: FileOutput | SeriesOutput) -> Path | None:
    """Another image with the output's stem, whose tables would have the same names."""
    return next((path for path in namesakes(target.stem) if not is_among(path, target.paths())), None)


def _report_tables_nearby(image: Image, plan: ResamplingPlan, grid: Grid) -> None:
    """Where a .bvec that fits the input would not fit the output."""
    nearby = tables_nearby(image)
    if not nearby:
        return
    turns = convention_frame("fsl", grid).T @ _rotations(plan) @ convention_frame("fsl", image.grid)
    if plan.chain.has_warp or not np.allclose(turns, np.eye(3), rtol=0, atol=_SAME_DIRECTION):
        warn(
            f"{image.name}: no gradient table has its name, so none is rotated, and {_listed(nearby)} will not fit "
            f"the output. Give the series' table with {option('bvec')} and {option('bval')}, or if it has none, "
            f"give {option('gradients', False)}."
        )


def _rotations(plan: ResamplingPlan) -> Floats:
    return np.array([rotation_of(np.asarray(matrix)[:3, :3]) for matrix in plan.chain.linear.matrices])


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
            f"{image.name}: volumes of different gradients would be mixed, by {option('tr')} or "
            f"{option('argmax', True)}. Leave it out, or give {option('gradients', False)}."
        )
    rotations = _rotations(plan)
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
    table: GradientTable, grid: Grid, source: _Source, image: Image, target: FileOutput | SeriesOutput, account: Account
) -> dict[Path, str]:
    endings = (".b",) if len(source.paths) == 1 else (".bvec", ".bval")
    paths = [target.stem.with_name(target.stem.name + ending) for ending in endings]
    files = dict(zip(paths, _rendered(table, grid, paths), strict=True))
    inputs = [*source.paths, *(read.path for read in account.reads)]
    if not account.is_in_place and any(is_among(path, inputs) for path in paths):  # as from dwi.nii to dwi.nii.gz
        is_the_source = all(is_among(path, source.paths) for path in paths)
        if is_the_source and tuple(files.values()) == _rendered(source.read(image), image.grid, paths):
            return {}
        raise OutputExistsError(f"{paths[0]}: it is the input's own table, so it stays. Give the output another stem.")
    other = None if os.path.lexists(target.path) else _namesake(target)
    if other and any(map(os.path.lexists, paths)):
        if all(_holds(path, text) for path, text in files.items()):
            return {}
        raise OutputExistsError(f"{paths[0]}: it is the table of {other}, so it stays. Give the output another stem.")
    for path in paths:
        check_writable(path, force=target.options.force)
    return files


def _holds(path: Path, text: str) -> bool:
    with accessing(path):
        return path.is_file() and path.stat().st_size == len(text) and path.read_bytes() == text.encode()


def _rendered(table: GradientTable, grid: Grid, paths: list[Path]) -> tuple[str, ...]:
    return (render_mrtrix(table),) if len(paths) == 1 else render_fsl(table, grid, paths[0])
