"""`record`: the dataclass of the package's inner workings."""

from dataclasses import dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

_Class = TypeVar("_Class")


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def record(cls: type[_Class]) -> type[_Class]:
    """Fields that never change, in an object that equals only itself.

    A frozen dataclass compiles six methods as it is defined, and for all of a job's classes that takes longer than
    sampling a brain. This compiles one, and leaves it to mypy to refuse a change. A class that is public, or whose
    objects are compared, stays a frozen dataclass.
    """
    cls.__doc__ = cls.__doc__ or cls.__name__  # or one is made from its signature, slowly
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = _with_fields  # type: ignore[method-assign]
    return dataclass(cls, eq=False, repr=False)


def _with_fields(self: Any) -> str:
    shown = ", ".join(f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__name__}({shown})"
