"""`mipaffine batch`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from mipaffine.cli import flags
from mipaffine.cli.printing import print_json, printable
from mipaffine.cli.progress import progress_bar
from mipaffine.cli.sections import InSections
from mipaffine.jobs.options import FOR_ALL_ROWS

if TYPE_CHECKING:
    from mipaffine.jobs.files.batch import RowResult


@click.command(cls=InSections)
@click.argument("manifest", type=flags.FILE)
@click.option("--dry-run", is_flag=True, help="Check every row and write nothing.")
@click.option("--jobs", type=click.IntRange(min=1), metavar="N", help="Rows at once.  [default: the usable cores]")
@flags.named("scheduler")
@click.option("--json", "as_json", is_flag=True, help="Print a report of every row as JSON.")
@click.option("--force", is_flag=True, help="Redo the rows whose outputs exist, instead of skipping them.")
@flags.transform_files
@flags.options(FOR_ALL_ROWS)
def batch(manifest: Path, as_json: bool, **options: Any) -> None:
    """Run `resample` for each row of a CSV or TSV file.

    Its columns are input, output and any of resample's flags by name. Paths are relative to MANIFEST.
    Flags given here serve every row that leaves that cell empty. A bad row stops no other, but makes the exit status 1.

    \b
    Example:
      mipaffine batch cohort.csv --spacing 2 --dry-run
    """
    from mipaffine.jobs.files.batch import batch as run_batch

    source = click.get_current_context().get_parameter_source
    given = {name: options.pop(name) for name in ("transform", *FOR_ALL_ROWS)}
    defaults = {name: value for name, value in given.items() if source(name) is ParameterSource.COMMANDLINE}

    def announce(results: list[RowResult]) -> None:
        counts = Counter(result.status for result in results)
        if counts["failed"] and counts["ready"] and not options["dry_run"]:
            first = next(result.line for result in results if result.error)
            click.echo(
                f"Checked: {_tally(results)} (the first on line {first}). Running those that are ready.", err=True
            )

    with progress_bar("row") as progress:
        results = run_batch(manifest, progress=progress, checked=announce, defaults=defaults, **options)
    for result in results:
        for warning in result.warnings:
            click.echo(printable(f"Warning: {manifest}, line {result.line}: {warning}"), err=True)
        if options["dry_run"] and not as_json:
            click.echo(printable(f"{result.status:8}{result.input} -> {result.output}"))
    if as_json:
        print_json(list(map(vars, results)))
    else:
        click.echo(_tally(results))
        if any(result.status == "skipped" for result in results):
            click.echo(
                "Rows whose outputs exist are skipped, even if they have changed. --force redoes them.", err=True
            )
    if failures := [printable(f"  line {result.line}: {result.error}") for result in results if result.error]:
        raise click.ClickException(
            "\n".join([f"{manifest}: {len(failures)} of {len(results)} rows failed.", *failures])
        )


def _tally(results: list[RowResult]) -> str:
    counts: Counter[str] = Counter(result.status for result in results)
    return ", ".join(
        f"{counts[status]} {status}" for status in ("done", "ready", "skipped", "failed") if counts[status]
    )
