"""Results for people and for programs."""

import io
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click


def escape_unprintable_letters() -> None:
    """Into a pipe or a file, Python on Windows writes the system's code page, and would raise on any other letter."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def print_facts(volumes: Sequence[Mapping[str, Any]], as_json: bool) -> None:
    """Print one set of facts, or one for each volume. In JSON, each fact of a series becomes a list."""
    if as_json:
        lists = {name: [facts[name] for facts in volumes] for name in volumes[0]}
        print_json(lists if len(volumes) > 1 else volumes[0])
        return
    for index, facts in enumerate(volumes):
        if index:
            click.echo()
        _print_table({"volume": index, **facts} if len(volumes) > 1 else facts)


@contextmanager
def printing_notes() -> Iterator[None]:
    """What the jobs log about files that they wrote goes to stderr."""
    import logging

    log, handler = logging.getLogger("mipaffine"), logging.StreamHandler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def print_json(value: object) -> None:
    import json

    click.echo(json.dumps(value, indent=2, default=str))


def _print_table(facts: Mapping[str, Any]) -> None:
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        lines = _lines(value)
        click.echo(f"{name.replace('_', ' '):{width}}" + f"\n{'':{width}}".join(lines))


def _lines(value: Any) -> list[str]:
    if not isinstance(value, list | tuple):
        return [_cell(value)]
    if value and isinstance(value[0], Mapping):
        rows = [list(value[0]), *(list(map(_cell, row.values())) for row in value)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if not value or not isinstance(value[0], list | tuple):
        return [", ".join(map(_cell, value))]
    cells = [list(map(_cell, row)) for row in value]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in cells]


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{round(value, 12) + 0.0:.6g}"
    return printable(str(value))


def printable(text: str) -> str:
    """A file's text, without what would steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
