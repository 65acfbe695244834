"""What a job by blocks may use, and how its tasks are run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from mipaffine._support.cluster import Client, Item, Result, Scheduler, connected, on_cluster, on_threads
from mipaffine._support.records import record
from mipaffine.jobs.options import Progress

ALWAYS_ALLOWED = 2**25
"""Bytes that no limit refuses: Python itself takes more."""

_LARGEST_BLOCK = 2**28  # bytes; larger ones are no faster
_SMALLEST_BLOCK = 2**19
_HEADROOM = 0.6  # for the allocator's slack and NaN's working copies


@record
class Resources:
    memory: int
    """Bytes for arrays: of the whole job on this machine, of each task on a cluster."""
    threads: int
    scheduler: Scheduler | None
    engine: str
    progress: Progress | None

    def less(self, held: int) -> Resources:
        return replace(self, memory=max(self.memory - held, 0))

    def task_budget(self, decoding: int) -> float:
        """The bytes for one task's arrays, if it takes `decoding` bytes to read a chunk."""
        share = _HEADROOM * self.memory / self._most_workers
        return max(share - decoding, share / 4, _SMALLEST_BLOCK)

    def block_budget(self, decoding: int) -> float:
        return min(self.task_budget(decoding), _LARGEST_BLOCK)

    def workers_for(self, task_bytes: int) -> int:
        fitting = int(max(_HEADROOM * self.memory, ALWAYS_ALLOWED) // task_bytes)
        return min(max(fitting, 1), self._most_workers)

    @property
    def _most_workers(self) -> int:
        return 1 if self.scheduler else self.threads


@dataclass
class Tasks:
    """Runs a job's tasks, a stage at a time, and reports its progress."""

    client: Client | None
    folder: Path
    """One that the workers see."""
    progress: Progress | None
    total: int
    done: int = 0

    def run(self, function: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
        if self.client is None or not items:
            return on_threads(function, items, threads, self._report)
        results = {}
        with closing(on_cluster(self.client, function, items, self.folder)) as outcomes:
            for index, outcome in outcomes:
                if isinstance(outcome, BaseException):
                    raise outcome
                results[index] = outcome
                self._report()
        return [results[index] for index in range(len(items))]

    def _report(self) -> None:
        self.done += 1
        if self.progress:
            self.progress(self.done, self.total)


@contextmanager
def running(resources: Resources, folder: Path, total: int) -> Iterator[Tasks]:
    with connected(resources.scheduler) if resources.scheduler else nullcontext() as client:
        yield Tasks(client, folder, resources.progress, total)
