"""Stop a job where it is safe to: hold signals back during a delicate step, and tell other threads to give up."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_STOPPING_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
_given_up: ContextVar[threading.Event | None] = ContextVar("given_up", default=None)


class Abandoned(BaseException):
    """Unwinds a task whose result nobody waits for any more. Like Ctrl-C, it is no failure of the task."""


@contextmanager
def holding_signals() -> Iterator[None]:
    """Ctrl-C and its like take effect only after this block, which must be brief.

    A handler raises between any two statements of the main thread. Locks, queues and thread pools do not survive that,
    and nor would a set of files that is half moved into place. Each handler is put back as it was.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handlers: dict[int, Callable[[int, FrameType | None], object]] = {
        number: handler for number in _STOPPING_SIGNALS if callable(handler := signal.getsignal(number))
    }
    held: list[int] = []
    is_holding = True

    def hold(number: int, frame: FrameType | None) -> None:
        if is_holding:
            held.append(number)
        else:  # it came while the handlers were being put back
            handlers[number](number, frame)

    try:
        for number in handlers:
            signal.signal(number, hold)
        yield
    finally:
        is_holding = False
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(held):
            handlers[number](number, None)


@contextmanager
def abandoned_when(given_up: threading.Event) -> Iterator[None]:
    """Only the main thread gets signals. Another learns of them through this event, at `stop_if_abandoned`."""
    token = _given_up.set(given_up)
    try:
        yield
    finally:
        _given_up.reset(token)


def stop_if_abandoned() -> None:
    given_up = _given_up.get()
    if given_up and given_up.is_set():
        raise Abandoned
