"""Run independent tasks on this machine's threads, or on a Dask cluster."""

import pickle
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from mipaffine._support.extras import import_extra
from mipaffine._support.interrupts import abandoned_when, holding_signals, stop_if_abandoned
from mipaffine.errors import ClusterError, in_callers_words

Item = TypeVar("Item")
Result = TypeVar("Result")
Scheduler: TypeAlias = Any
"""The address of a dask.distributed scheduler, or a `distributed.Client`."""
Client: TypeAlias = Any
"""A `distributed.Client`. That package is optional, so its types cannot be named."""

_CONNECT_SECONDS = 15
_WAIT_SECONDS = 0.1  # the longest that Ctrl-C is held back


def on_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int, done: Callable[[], object]
) -> list[Result]:
    """Results in the items' order. `done` is called in this thread after each task.

    No task is queued. After a failure or Ctrl-C, those that run are told to stop, and are waited for.
    """
    given_up = threading.Event()

    @in_callers_words
    def task(item: Item) -> Result:
        with abandoned_when(given_up):
            return function(item)

    waiting = enumerate(items)
    running: dict[Future[Result], int] = {}
    results: dict[int, Result] = {}
    with ThreadPoolExecutor(threads) as pool:
        try:
            while len(results) < len(items):
                stop_if_abandoned()
                with holding_signals():
                    for index, item in islice(waiting, threads - len(running)):
                        running[pool.submit(task, item)] = index
                    finished, _ = wait(running, _WAIT_SECONDS, FIRST_COMPLETED)
                for future in finished:
                    results[running.pop(future)] = future.result()
                    done()
        finally:
            given_up.set()
    return [results[index] for index in range(len(items))]


@contextmanager
def connected(scheduler: Scheduler) -> Iterator[Client]:
    distributed = import_extra("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    try:
        client = distributed.Client(str(scheduler), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ClusterError(
            f"{scheduler}: no Dask scheduler answers there ({error}). Start one with `dask scheduler`, and give the "
            "address that it prints."
        ) from None
    with client:
        yield client


@contextmanager
def _held_by_workers(client: Client, function: Callable[[Item], Result], folder: Path) -> Iterator[object]:
    """A future of `function`, which each worker fetches once.

    It goes through a file: scattered data dies with its workers, and a large task burdens the scheduler.
    """
    with tempfile.TemporaryDirectory(".part", ".mipaffine-", folder.absolute()) as spool:
        path = Path(spool) / "task.pickle"
        with path.open("wb") as file:
            pickle.dump(function, file, pickle.HIGHEST_PROTOCOL)
        yield client.submit(_unpickled, path, pure=False)


def _unpickled(path: Path) -> object:
    with path.open("rb") as file:
        return pickle.load(file)


def _call(item: Item, function: Callable[[Item], Result]) -> Result:
    return function(item)


def on_cluster(
    client: Client, function: Callable[[Item], Result], items: Sequence[Item], shared_folder: Path | None = None
) -> Generator[tuple[int, Result | BaseException], None, None]:
    """Each item's index with its result or its error, as they finish. Dask reruns the tasks of a worker that dies.

    For a `function` that holds large arrays, give a `shared_folder` that the workers see.
    """
    task = in_callers_words(function)
    if shared_folder is None:
        yield from _outcomes(client, client.map(task, items, pure=False))
        return
    with _held_by_workers(client, task, shared_folder) as held:
        yield from _outcomes(client, client.map(_call, items, function=held, pure=False))


def _outcomes(client: Client, futures: list[Any]) -> Iterator[tuple[int, Any]]:
    distributed = import_extra("distributed", "dask")
    indices = {future.key: index for index, future in enumerate(futures)}
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except (distributed.KilledWorker, ImportError, CancelledError) as error:
                outcome = ClusterError(
                    f"the cluster could not run it ({type(error).__name__}: {error}) Check that the scheduler is up, "
                    "and that the workers have mipaffine, the files and enough memory."
                )
            except Exception as error:
                outcome = error
            yield indices[future.key], outcome
    finally:
        with suppress(OSError):
            client.cancel(futures)
