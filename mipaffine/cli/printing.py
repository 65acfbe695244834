"""Results for people and for programs."""

import json
from collections.abc import Mapping
from typing import Any

import click


def print_facts(facts: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        lines = _lines(value)
        click.echo(f"{name.replace('_', ' '):{width}}" + f"\n{'':{width}}".join(lines))


def _lines(value: Any) -> list[str]:
    if not isinstance(value, list | tuple):
        return [_cell(value)]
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
    return "".join(character if character.isprintable() else "?" for character in str(value))
