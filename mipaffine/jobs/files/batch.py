"""Run the rows of a manifest, each as one `resample`."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Literal

from mipaffine._support.cluster import Scheduler, connected, on_cluster, on_threads
from mipaffine._support.interrupts import stop_if_abandoned
from mipaffine._support.keywords import suggesting
from mipaffine._support.types import PathLike
from mipaffine.errors import MipaffineError, OptionError, OutputExistsError, accessing, collecting_warnings, option
from mipaffine.formats.atomic import check_permission, contents, remove_leftovers
from mipaffine.jobs.files.account import Account, clashes, reads_by_names, writes_by_names
from mipaffine.jobs.files.job import prepare
from mipaffine.jobs.files.manifest import Row, read_manifest
from mipaffine.jobs.files.outputs import output_at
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
    results = _checked(rows)
    if checked:
        checked(list(results))
    ready = [index for index, result in enumerate(results) if result.status == "ready"]
    if dry_run or not ready:
        return results

    finished = count(1)

    def done() -> None:
        if progress:
            progress(next(finished), len(ready))

    waiting = [rows[index] for index in ready]
    outcomes = _on_a_cluster(waiting, scheduler, done) if scheduler else _on_this_machine(waiting, jobs, done)
    for index, outcome in zip(ready, outcomes, strict=True):
        results[index] = outcome
    remove_leftovers(path for index in ready if results[index].status != "failed" for path in _outputs(rows[index]))
    return results


def _on_this_machine(rows: Sequence[Row], jobs: int | None, done: Callable[[], None]) -> list[RowResult]:
    """On threads: the engine and gzip release the GIL, and a caller needs no `__main__` guard."""
    at_once = min(jobs or thread_count(), len(rows))
    return on_threads(partial(_run, max(thread_count() // at_once, 1)), rows, at_once, done)


def _on_a_cluster(rows: Sequence[Row], scheduler: Scheduler, done: Callable[[], None]) -> list[RowResult]:
    results = {}
    with connected(scheduler) as client, closing(on_cluster(client, partial(_run, 1), rows)) as outcomes:
        for index, outcome in outcomes:
            results[index] = _failed(rows[index], str(outcome)) if isinstance(outcome, BaseException) else outcome
            done()
    return [results[index] for index in range(len(rows))]


def _checked(rows: Sequence[Row]) -> list[RowResult]:
    """Each row by itself, and then all against each other."""
    accounts = [_account_by_names(row) for row in rows]

    def check(index: int, row: Row) -> Status:
        accounts[index] = _full_account(row, Path(scratch))
        _refuse_old_tables(row, accounts[index])
        return "ready"

    with tempfile.TemporaryDirectory() as scratch:
        results = [_attempt(row, partial(check, index)) for index, row in enumerate(rows)]
    for index, problem in clashes(accounts, [row.line for row in rows]).items():
        results[index] = _failed(rows[index], problem)
    return results


def _failed(row: Row, error: str) -> RowResult:
    return RowResult(row.line, row.values.get("input"), row.values.get("output"), "failed", error)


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


def _account_by_names(row: Row) -> Account:
    """A faulty row writes nothing, and its own check reports it. What it reads is still kept from harm."""
    if not row.problem:
        with suppress(MipaffineError, OSError):
            return Account.by_names(*_arguments(row))
    with suppress(MipaffineError, OSError):
        return Account(reads_by_names(row.values.get("input"), row.values.get("transform"), row.values))
    return Account()


def _full_account(row: Row, scratch: Path) -> Account:
    """Checks the row. It reads headers and transforms, but no voxels, and makes no folder."""
    source, output, transform, options = _arguments(row)
    named = Account.by_names(source, output, transform, options)
    if str(options.get("fill")).lower() == "min":
        del options["fill"]
    if GridOptions.from_keywords(options).crops_to_result:
        del options["crop"]
    for path in _outputs(row):
        check_permission(path, next(folder for folder in path.absolute().parents if folder.exists()))
    if "preview" in options and not options["preview"].parent.exists():
        options["preview"] = scratch / options["preview"].name
    try:
        job = prepare(source, output if output.parent.exists() else scratch / output.name, transform, options)
    except MipaffineError as error:
        raise OptionError(str(error).replace(str(scratch), str(output.parent))) from None
    tables = [output.parent / path.name for path in job.account.tables()]
    return replace(named, reads=job.account.reads).with_tables(tables)


def _refuse_old_tables(row: Row, account: Account) -> None:
    """Those of an output that was deleted, so that its row is redone, would pass for the new one's."""
    present = [path for path in account.tables() if path.exists()]
    if present and not row.values.get("force"):
        raise _half_there(present[0], row.values["output"])


def _run(threads: int, row: Row) -> RowResult:
    def resample(row: Row) -> Status:
        source, output, transform, options = _arguments(row)
        for path in _outputs(row):
            with accessing(path, "write"):
                path.parent.mkdir(parents=True, exist_ok=True)
        resample_file(
            source, output, transform, progress=lambda *_: stop_if_abandoned(), **{"threads": threads} | options
        )
        return "done"

    return _attempt(row, resample)


def _arguments(row: Row) -> tuple[Path, Path, list[str] | None, Any]:
    options = dict(row.values)
    return options.pop("input"), options.pop("output"), options.pop("transform", None), options


def _outputs(row: Row) -> list[Path]:
    """Those that every run of the row makes."""
    _, output, _, options = _arguments(row)
    return [each.path for each in writes_by_names(output, options) if each.role != "earlier image"]


def _is_finished(row: Row) -> bool:
    outputs = _outputs(row)
    missing = [path for path in outputs if not path.exists() or (path.is_dir() and not contents(path))]
    if row.values.get("force") or missing == outputs:
        return False
    if missing:
        raise _half_there(next(path for path in outputs if path not in missing), missing[0])
    target = output_at(row.values["output"], OutputOptions.from_keywords(row.values))
    target.check(force=True)  # a folder of that name is no result
    return True


def _half_there(present: Path, missing: Path) -> OutputExistsError:
    return OutputExistsError(
        f"{present} exists, but {missing} does not. Remove the first, or use {option('force', True)}."
    )
