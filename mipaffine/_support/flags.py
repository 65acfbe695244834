"""How an option is declared: one dataclass field holds its default, its check, its help and how it is typed."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field, fields
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeAlias

from mipaffine._support.choices import one_of
from mipaffine._support.records import record
from mipaffine.errors import OptionError, option

Syntax: TypeAlias = Literal["numbers", "number", "count", "amount", "word", "text", "file", "files", "pair", "switch"]
"""An amount is a number that may have a unit, or a word. A pair is two files."""
Check: TypeAlias = Callable[[str, Any], object]
"""From an option's name and whatever a caller gave, to the value that later code sees."""


class Flag(NamedTuple):
    syntax: Syntax
    section: str
    """Its heading in the command's help."""
    help: str
    metavar: str | None
    counts: tuple[int, ...]
    """How many numbers or words it may have."""
    words: tuple[str, ...]
    default: object
    """A switch that is on by default is only turned off; one whose default is None goes either way."""
    check: Check | None

    def checked(self, name: str, value: Any) -> object:
        if self.check:
            return self.check(name, value)
        if self.syntax == "word":
            return one_of(name, value, self.words)
        if self.syntax == "file":
            return as_path(name, value)
        return as_switch(name, value) if self.syntax == "switch" else value


def flag(
    syntax: Syntax,
    section: str,
    help: str,
    metavar: str | None = None,
    *,
    counts: tuple[int, ...] = (),
    words: Sequence[str] = (),
    default: object = None,
    otherwise: str | None = None,
    check: Check | None = None,
) -> Any:
    """A field of a group. `otherwise` tells the reader of the help what stands in for a default of None."""
    has_value = syntax != "switch" and default not in (None, ())
    if has_value or otherwise:
        help = f"{help}  [default: {otherwise or default}]"
    declared = Flag(syntax, section, help, metavar, counts, tuple(words), default, check)
    return field(default=default, metadata={"flag": declared})


@record
class OptionGroup:
    """The options that one stage takes. A field is None only where the files decide, or nothing is asked for."""

    named: frozenset[str] = frozenset()
    """The options that the caller gave, even if at their defaults."""

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object]) -> Self:
        """This group's share of a call, of a command line or of a manifest's row. None means the default."""
        values: dict[str, Any] = {}
        for name, value in keywords.items():
            if value is not None and name in cls.__dataclass_fields__:
                declared = cls.__dataclass_fields__[name].metadata.get("flag")
                values[name] = declared.checked(name, value) if declared else value
        return cls(frozenset(values), **values)

    @classmethod
    def flags(cls) -> dict[str, Flag]:
        return {each.name: each.metadata["flag"] for each in fields(cls) if each.metadata}

    def given(self, *names: str) -> list[str]:
        """Those of these options that ask for something."""
        values = {name: getattr(self, name) for name in names}
        return [name for name, value in values.items() if value is not None and value is not False]

    def typed(self, name: str) -> str:
        """One of those, for a message."""
        return option(name, True if getattr(self, name) is True else None)


def as_switch(name: str, value: object) -> bool:
    try:
        return bool(value)
    except ValueError:  # an array
        raise OptionError(f"{name} takes True or False; got {value!r:.60}.") from None


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise OptionError(f"{name} takes the path of a file; got {value!r:.60}.")
    return Path(value)
