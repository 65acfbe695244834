"""The command on a job and on ten times as much: time should grow in step, and memory hardly at all."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import dicom, directions, series, vois
from benchmarks.harness import FILE_TO_FILE, Row, conditions, measured, print_table, settings, times

_JOBS = {
    "volumes of a series": (series.our_command, 100),
    "DICOM slices": (dicom.our_command, 300),
    "slices of 20 ROIs": (vois.our_filling, 200),
    "streamlines": (directions.our_command, 1_000_000),
}


def run(folder: Path) -> None:
    header = ["job", "measured", "seconds", "peak MB", "time for ten times as many", "their peak MB"]
    print_table("Ten times the work", header, _rows(folder))


def _rows(folder: Path) -> Iterator[Row]:
    for name in filter(settings.wants, _JOBS):
        prepare, count = _JOBS[name]
        figures = []
        for size in (count, 10 * count):
            place = folder / str(size)
            place.mkdir()
            figures.append(measured(*prepare(place, size)))
        (seconds, peak), (longer, larger) = figures
        yield [f"{count:,} {name}", conditions(FILE_TO_FILE), seconds, peak, times(longer / seconds), larger]
