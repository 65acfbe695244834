"""A folder of matrices, one per volume, as MCFLIRT writes it."""

import re
from pathlib import Path

from mipaffine.errors import FormatError, accessing
from mipaffine.formats.atomic import atomic_folder, contents

MOST_FILES = 100_000

_MCFLIRT_NAME = re.compile(r"MAT_([0-9]+)", re.I)


def members(folder: Path) -> list[Path]:
    """In order of the numbers in their names. Beside MAT_0000 and its like, other files do not count."""
    with accessing(folder):
        files = [path for path in contents(folder) if path.is_file() and not path.name.startswith(".")]
    if not 0 < len(files) <= MOST_FILES:
        raise FormatError(
            f"{folder}: a folder of matrices holds 1 to {MOST_FILES} files, not {len(files)}. Check the path."
        )
    numbered = {int(match[1]): path for path in files if (match := _MCFLIRT_NAME.fullmatch(path.name))}
    first = min([1, *numbered])
    gaps = set(range(first, first + len(numbered))) - numbered.keys()
    if gaps:
        raise FormatError(
            f"{folder}: MAT_{min(gaps):04} is missing, so later volumes would get the wrong matrix. Restore it."
        )
    return sorted(numbered.values() or files, key=_in_number_order)


def write(folder: Path, texts: list[str], *, force: bool) -> None:
    def holds_only_matrices(old: Path) -> bool:
        return all(_MCFLIRT_NAME.fullmatch(path.name) for path in contents(old))

    with atomic_folder(folder, force=force, is_replaceable=holds_only_matrices) as staged:
        for index, text in enumerate(texts):
            (staged / f"MAT_{index:04}").write_bytes(text.encode())


def _in_number_order(path: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path.name.lower()))]
