"""Run the rows of a manifest, each as one `resample`."""

from __future__ import annotations

import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from mipaffine._support.cluster import Scheduler, connected, on_cluster
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import PathLike
from mipaffine.errors import (
    MipaffineError,
    OptionError,
    OutputExistsError,
    accessing,
    collecting_warnings,
    in_callers_words,
    option,
)
from mipaffine.formats.atomic import check_permission, remove_leftovers
from mipaffine.jobs.files.companions import moved_voi_path
from mipaffine.jobs.files.job import prepare
from mipaffine.jobs.files.manifest import Row, read_manifest
from mipaffine.jobs.files.outputs import FileOutput, SeriesOutput, output_at
from mipaffine.jobs.files.resample import resample_file
from mipaffine.jobs.options import FOR_ALL_ROWS, GridOptions, OutputOptions, Progress, checks
from mipaffine.sampling.engine import thread_count

Status = Literal["done", "skipped", "failed", "ready"]


@dataclass(frozen=True)
class RowResult:
    """What became of one row. `status` is "done", "skipped" (its output exists), "failed", or in a dry run "ready"."""

    line: int
    input: Path | None
    output: Path | None
    status: Status
    error: str | None = None
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0


@suggesting
def batch(
    manifest: PathLike,
    *,
    dry_run: bool = False,
    force: bool = False,
    jobs: int | None = None,
    scheduler: Scheduler | None = None,
    progress: Progress | None = None,
    checked: Callable[[list[RowResult]], object] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> list[RowResult]:
    """Resample every row of a CSV or TSV manifest. A bad row stops no other.

    Parameters
    ----------
    manifest : path
        A table with the columns `input`, `output` and any flags of `mipaffine resample`. Its paths are relative to it.
    dry_run : bool
        Check every row, and write nothing.
    force : bool
        Redo the rows whose outputs exist, instead of skipping them.
    jobs : int, optional
        How many rows run at once. By default, one for each core.
    scheduler : str or distributed.Client, optional
        A Dask cluster on which the rows run.
    progress : callable, optional
        Called as `progress(done, total)` after each row.
    checked : callable, optional
        Called with the results of checking all rows, before any work starts.
    defaults : dict, optional
        `transform` or keywords of `resample_file`, for every row that leaves that cell empty.

    Returns
    -------
    list of RowResult
        One for each row.

    Examples
    --------
    In the `examples` folder:

    >>> import mipaffine as ma
    >>> [row.status for row in ma.batch("cohort.csv", defaults={"spacing": 4})]
    ['done', 'done', 'done']
    """
    if jobs is not None:
        jobs = checks.count("jobs", jobs)
    if unknown := set(defaults or ()) - {"transform", *FOR_ALL_ROWS}:
        raise OptionError(f"{min(unknown)!r} cannot be given for all rows. Check its spelling, or make it a column.")
    rows = [
        replace(row, values={**(defaults or {}), **row.values, **({"force": True} if force else {})})
        for row in read_manifest(Path(manifest))
    ]
    rows = _with_clashes(rows)
    with tempfile.TemporaryDirectory() as scratch:
        results = [_attempt(row, partial(_check, Path(scratch))) for row in rows]
    if checked:
        checked(list(results))
    ready = [index for index, result in enumerate(results) if result.status == "ready"]
    if dry_run or not ready:
        return results

    with ExitStack() as stack:
        waiting = [rows[index] for index in ready]
        if scheduler:
            outcomes = on_cluster(stack.enter_context(connected(scheduler)), partial(_run, 1), waiting)
        else:
            outcomes = _on_this_machine(waiting, jobs)
        for done, (number, outcome) in enumerate(stack.enter_context(closing(outcomes)), start=1):
            index = ready[number]
            if isinstance(outcome, BaseException):
                outcome = replace(results[index], status="failed", error=str(outcome))
            results[index] = outcome
            if progress:
                progress(done, len(ready))
    remove_leftovers(path for index in ready if results[index].status != "failed" for path in _outputs(rows[index]))
    return results


def _on_this_machine(
    rows: Sequence[Row], jobs: int | None
) -> Generator[tuple[int, RowResult | BaseException], None, None]:
    """On threads: the engine and gzip release the GIL, and a caller needs no `__main__` guard."""
    at_once = min(jobs or thread_count(), len(rows))
    pool = ThreadPoolExecutor(at_once)
    try:
        futures = {
            pool.submit(in_callers_words(_run), max(thread_count() // at_once, 1), row): n for n, row in enumerate(rows)
        }
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _attempt(row: Row, action: Callable[[Row], Status]) -> RowResult:
    status: Status = "failed"
    error = row.problem
    start = time.perf_counter()
    with collecting_warnings() as warnings:
        try:
            if not error:
                status = "skipped" if _is_finished(row) else action(row)
        except MipaffineError as refusal:
            error = str(refusal)
        except Exception as fault:  # even this must not stop the other rows
            error = f"{type(fault).__name__}: {fault}"
    seconds = time.perf_counter() - start if status == "done" else 0.0
    return RowResult(
        row.line, row.values.get("input"), row.values.get("output"), status, error, tuple(warnings), seconds
    )


def _check(scratch: Path, row: Row) -> Status:
    """Reads headers and transforms, but no voxels, and makes no folder."""
    source, output, transform, options = _arguments(row)
    if str(options.get("fill")).lower() == "min":
        del options["fill"]
    if GridOptions.from_keywords(options).crops_to_result:
        del options["crop"]
    for path in _outputs(row):
        check_permission(path, next(folder for folder in path.absolute().parents if folder.exists()))
    if "preview" in options and not options["preview"].parent.exists():
        options["preview"] = scratch / options["preview"].name
    try:
        prepare(source, output if output.parent.exists() else scratch / output.name, transform, options)
    except MipaffineError as error:
        raise OptionError(str(error).replace(str(scratch), str(output.parent))) from None
    return "ready"


def _run(threads: int, row: Row) -> RowResult:
    def resample(row: Row) -> Status:
        source, output, transform, options = _arguments(row)
        for path in _outputs(row):
            with accessing(path, "write"):
                path.parent.mkdir(parents=True, exist_ok=True)
        resample_file(source, output, transform, **{"threads": threads} | options)
        return "done"

    return _attempt(row, resample)


def _arguments(row: Row) -> tuple[Path, Path, list[str] | None, Any]:
    options = dict(row.values)
    return options.pop("input"), options.pop("output"), options.pop("transform", None), options


def _target(row: Row) -> FileOutput | SeriesOutput:
    return output_at(row.values["output"], OutputOptions.from_keywords(row.values))


def _outputs(row: Row) -> list[Path]:
    target = _target(row)
    stem = target.path.with_name(target.stem)
    return [
        *target.paths(),
        *(moved_voi_path(stem, voi) for voi in row.values.get("voi", ())),
        *filter(None, [row.values.get("preview")]),
    ]


def _is_finished(row: Row) -> bool:
    outputs = _outputs(row)
    missing = [path for path in outputs if not path.exists() or (path.is_dir() and not any(path.iterdir()))]
    if row.values.get("force") or missing == outputs:
        return False
    if missing:
        present = next(path for path in outputs if path not in missing)
        raise OutputExistsError(
            f"{present} exists, but {missing[0]} does not. Remove the first, or use {option('force', True)}."
        )
    _target(row).check(force=True)  # a folder of that name is no result
    return True


def _with_clashes(rows: list[Row]) -> list[Row]:
    """Rows run in any order, so no two may write one file, and none may write what one reads."""
    writers = defaultdict(list)
    readers = defaultdict(list)
    for row in rows:
        for name in ("input", "like", "crop"):
            if name in row.values:
                readers[_identity(row.values[name])].append(row.line)
    claims = []
    for row in rows:
        try:
            claims.append([] if row.problem else [(path, _identity(path)) for path in _outputs(row)])
        except MipaffineError:  # the row's own check reports it
            claims.append([])
        for identity in {identity for _, identity in claims[-1]}:
            writers[identity].append(row.line)

    def problem(claimed: list[tuple[Path, str]]) -> str | None:
        for path, identity in claimed:
            if len(lines := writers[identity]) > 1:
                return f"{path} is a duplicate output, of lines {lines[0]} and {lines[1]}. Give each row its own."
            if lines := readers[identity]:
                return f"{path} is also read by line {lines[0]}. Choose another name, or run two manifests in turn."
        return None

    return [replace(row, problem=row.problem or problem(claimed)) for row, claimed in zip(rows, claims, strict=True)]


def _identity(path: Path) -> str:
    return os.path.normcase(os.path.realpath(path))
