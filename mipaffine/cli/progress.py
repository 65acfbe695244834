"""A progress bar, on a terminal only."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a `progress(done, total)` callback. A job of one step shows nothing."""
    with ExitStack() as stack:
        bar: Any = None

        def progress(done: int, total: int) -> None:
            nonlocal bar
            if total > 1 and sys.stderr.isatty():
                from tqdm import tqdm

                if bar is None:
                    bar = stack.enter_context(tqdm(total=total, unit=unit, file=sys.stderr, leave=False))
                bar.update(done - bar.n)

        yield progress
