"""The gradient table that belongs to a diffusion series: found or named, rotated, and written with the output."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from mipaffine.errors import MipaffineError, OptionError, OutputExistsError, warn
from mipaffine.formats.atomic import check_writable, write_text
from mipaffine.formats.gradients import nrrd_keys
from mipaffine.formats.gradients.table import (
    GradientTable,
    read_fsl,
    read_mrtrix,
    render_fsl,
    render_mrtrix,
    tables_beside,
)
from mipaffine.formats.images.image import Image
from mipaffine.geometry.directions import rotation_of
from mipaffine.jobs.options import GradientOptions
from mipaffine.jobs.resampling.plan import ResamplingPlan

_log = logging.getLogger("mipaffine")


@dataclass(frozen=True)
class _Source:
    paths: tuple[Path, ...]
    """A .bvec and its .bval, a .b, or none for the image's own keys."""
    is_named: bool

    def read(self, image: Image) -> GradientTable:
        if not self.paths:
            return nrrd_keys.read(image)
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
    """The plan with any keys that its image gets, what writes the tables beside it, and a line on each.

    A table that was only found never stops the job.
    """
    result, notes = nrrd_keys.without_table(plan.result), []
    texts: dict[Path, str] = {}
    for source in _sources(image, options, finds=not plan.holds_directions):
        try:
            table = _moved(source.read(image), image, plan)
            if output.suffix.lower() == ".nrrd":
                result = nrrd_keys.with_table(plan.result, table)
                notes = [f"Wrote the gradients into {output}."]
                break
            if files := _files(table, source, image, result, output, stem, force):
                texts |= files
                notes.append(f"Wrote the gradients to {' and '.join(map(str, files))}.")
        except MipaffineError as error:
            if source.is_named:
                raise
            warn(f"the gradients are left behind, and may not fit the output. {error}")

    def write() -> None:
        for path, text in texts.items():
            write_text(path, text, force=force)

    return plan.then(partial(_with_origin, origin=result.origin), changes_voxels=False), write, notes


def report(notes: list[str]) -> None:
    if notes:
        _log.info(" ".join(notes))


def _with_origin(image: Image, origin: object) -> Image:
    return replace(image, origin=origin)


def _sources(image: Image, options: GradientOptions, finds: bool) -> list[_Source]:
    named = options.given("bvec", "bval", "grad")
    if named and (not options.gradients or ("grad" in named and len(named) > 1)):
        raise OptionError("give --bvec with --bval, or --grad, or --no-gradients; not several of them.")
    if options.grad is not None:
        return [_Source((Path(options.grad),), True)]
    beside = tables_beside(image)
    if named:
        bvec, bval = options.bvec or beside.get(".bvec"), options.bval or beside.get(".bval")
        if bval is None and bvec is not None and Path(bvec).with_suffix(".bval").is_file():
            bval = Path(bvec).with_suffix(".bval")
        if bvec is None or bval is None:
            raise OptionError(f"{bvec or bval}: it is half of a pair. Give both --bvec and --bval.")
        return [_Source((Path(bvec), Path(bval)), True)]
    if not options.gradients or not finds:
        return []
    if nrrd_keys.has_table(image):
        return [_Source((), False)]
    if ".bvec" in beside and ".bval" not in beside:
        warn(f"the gradients are left behind: {beside['.bvec']} has no .bval beside it. Give that with --bval.")
    groups = ((".bvec", ".bval"), (".b",))
    return [_Source(tuple(beside[end] for end in group), False) for group in groups if set(group) <= beside.keys()]


def _moved(table: GradientTable, image: Image, plan: ResamplingPlan) -> GradientTable:
    if plan.mixes_volumes:
        raise OptionError(
            f"{image.name}: --tr blends volumes of different gradients. Leave it out, or give --no-gradients."
        )
    rotations = np.array([rotation_of(np.asarray(matrix)[:3, :3]) for matrix in plan.chain.linear.matrices])
    if plan.chain.has_warp:
        rest = rotation_of(np.asarray(plan.chain.nearest[0])[:3, :3]) @ rotations[0].T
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
    texts = [render_mrtrix(table)] if len(paths) == 1 else render_fsl(table, result.grid, paths[0])
    is_shared = any(_is_same(path, own) for path in paths for own in source.paths) and not _is_same(
        output, Path(image.name)
    )
    if is_shared:  # as from dwi.nii to dwi.nii.gz
        before = source.read(image)
        if list(texts) == (
            [render_mrtrix(before)] if len(paths) == 1 else list(render_fsl(before, image.grid, paths[0]))
        ):
            return {}
        raise OutputExistsError(f"{paths[0]}: it is the input's own table, so it stays. Give the output another stem.")
    for path in paths:
        check_writable(path, force=force)
    return dict(zip(paths, texts, strict=True))


def _is_same(first: Path, second: Path) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)
