"""How much memory a job lets its fields take. Outside such a job, every field is read whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class FieldMemory(NamedTuple):
    held: int
    """A field of more bytes stays in its file, if parts of that can be read."""
    most: int
    """One of more bytes is never read whole."""


_memory: ContextVar[FieldMemory | None] = ContextVar("field_memory", default=None)


def field_memory() -> FieldMemory | None:
    return _memory.get()


@contextmanager
def fields_within(memory: FieldMemory | None) -> Iterator[None]:
    """For the fields that this thread opens meanwhile, by whichever reader."""
    token = _memory.set(memory)
    try:
        yield
    finally:
        _memory.reset(token)
