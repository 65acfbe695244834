"""What other packages' file names say of a chain: the files of an ANTs run, and mistakes of order.

Nothing is reordered on a guess. Where the names show that a chain is not what was meant, a warning gives what to type.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mipaffine.errors import FormatError, MissingFileError, OptionError, accessing, chain_option, option, warn

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image
    from mipaffine.formats.transforms.image_pair import ImagePair

_IMAGE = r"\.(?:nii(?:\.gz)?|mha|nrrd|mnc)"
_LINEAR = r"(?:GenericAffine|Affine|Rigid|Similarity|Translation|DerivedInitialMovingTranslation)\.(?:mat|xfm)"
# antsRegistration numbers its stages. The older ANTS wrote one Affine.txt, and one Warp after it.
_NUMBERED = re.compile(rf"(?P<stage>[0-9])(?:{_LINEAR}|BSpline\.txt|(?P<inverse>Inverse)?Warp{_IMAGE})$")
_UNNUMBERED = re.compile(rf"(?:Affine\.txt|(?P<inverse>Inverse)?(?:(?P<warp>Warp){_IMAGE}))$")
_COMPOSITE = re.compile(r"(?P<inverse>Inverse)?Composite\.h5$")
_NAMINGS = (_NUMBERED, _UNNUMBERED, _COMPOSITE)
_IN_BRACKETS = re.compile(r"\[\s*(?P<file>[^,]+?)\s*(?:,\s*(?P<inverse>[01])\s*)?\]")
_BIDS_ENTITY = re.compile(r"(?:^|_)(from|to|mode)-([A-Za-z0-9]+)")
# fMRIPrep's releases have called a series' own space by each of these, even within one run.
_SERIES_SPACES = ("orig", "scanner", "boldref")


class Listed(NamedTuple):
    """A file in a chain."""

    path: Path
    inverse: bool
    way_back: Path | None = None
    """The file that the same run saved for the other direction."""

    def __str__(self) -> str:
        return f"inv:{self.path}" if self.inverse else str(self.path)


class _Stage(NamedTuple):
    prefix: str
    number: int
    is_inverse: bool
    """Whether the file itself holds the inverse."""


def ants_run(prefix: str, inverse: bool) -> list[Listed]:
    """All the files of one run, in the order in which they move the image. Empty, if no file has that prefix."""
    folder, start, names = _names_starting_with(prefix)
    runs = []
    for pattern in _NAMINGS:
        found = {folder / name: _stage_in(name, pattern) for name in names}
        run = {path: stage for path, stage in found.items() if stage and stage.prefix == start}
        if run:
            runs.append(run)
    if len(runs) > 1:
        first, second = (next(iter(run)) for run in runs[:2])
        raise FormatError(f"{first} and {second} come from different runs of ANTs. Name the files that you mean.")
    return _in_order(runs[0], inverse) if runs else []


def refuse_part_of_a_run(prefix: str, inverse: bool) -> None:
    """For a name that is no file and no run, but is how the names of a run's files begin."""
    folder, start, names = _names_starting_with(prefix)
    if not start:  # a folder of matrices alone is a series
        names = [name for name in names if re.search(rf"{_IMAGE}$", name)]
    stages = (_stage_in(name, pattern) for name in names for pattern in _NAMINGS)
    stage = next(filter(None, stages), None)
    if stage:
        run = f"ants:{folder / stage.prefix}"
        raise MissingFileError(
            f"{prefix}: no transform has this name. For a run of ANTs, give ants: and its whole prefix, as in "
            f"{chain_option([f'inv:{run}' if inverse else run])}."
        )


def refuse_brackets(name: str) -> None:
    bracketed = _IN_BRACKETS.fullmatch(name)
    if bracketed and not os.path.lexists(name):
        ours = Listed(Path(bracketed["file"]), bracketed["inverse"] == "1")
        raise OptionError(
            f"{name}: these brackets are ANTs'; here that is {chain_option([ours])}, and inv: stands for its 1. "
            f"Files are listed in the reverse of ANTs' order, or all at once, as {chain_option(['inv:ants:PREFIX'])}."
        )


def report_order(files: Sequence[Listed | None]) -> None:
    """`files` are a chain's steps, with None for those that are no file."""
    for first, second in pairwise(files):
        if first and second:
            _report_ants_order(first, second)
            _report_bids_spaces(first, second)


def report_given_twice(listed: Listed, including: Listed) -> None:
    warn(
        f"{listed.path} is applied twice: {including.path} already names it as an initial transform. "
        f"Give the last file alone: {chain_option([including])}"
    )


def report_swapped(field: Image, between: ImagePair) -> None:
    """`field` ends a registration, so it lies on the fixed image's grid."""
    moving, fixed = between.both(field.name)
    if field.grid.matches(moving.grid) and not field.grid.matches(fixed.grid):
        warn(
            f"{field.name} was made for the grid of {moving.name}, so that is the fixed image. "
            f"{option('between')} takes the registration's moving image first, also under inv:. Swap the two."
        )


def _names_starting_with(prefix: str) -> tuple[Path, str, list[str]]:
    """The prefix's folder, the rest of it, and the names in that folder that begin so."""
    whole = Path(prefix).expanduser()
    with accessing(whole):
        folder, start = (whole, "") if whole.is_dir() else (whole.parent, whole.name)
        names = sorted(path.name for path in folder.iterdir() if path.name.startswith(start)) if folder.is_dir() else []
    return folder, start, names


def _stage_in(name: str, pattern: re.Pattern[str]) -> _Stage | None:
    match = pattern.search(name)
    if match is None:
        return None
    parts = match.groupdict()
    number = int(parts["stage"]) if "stage" in parts else int(bool(parts.get("warp")))
    return _Stage(name[: match.start()], number, bool(parts["inverse"]))


def _in_order(run: dict[Path, _Stage], inverse: bool) -> list[Listed]:
    """A stage with no file for the wanted direction is inverted."""
    files = []
    for number in range(max(stage.number for stage in run.values()) + 1):
        own = [path for path, stage in run.items() if stage.number == number]
        if not own:
            last = max(run, key=lambda path: run[path].number)
            raise FormatError(
                f"{last}: the file of an earlier stage, such as 0GenericAffine.mat, is missing. Put it beside this "
                "one, or name the files that you mean."
            )
        chosen, *others = [path for path in own if run[path].is_inverse == inverse] or own
        if others:
            raise FormatError(f"{chosen} and {others[0]} are the same stage of ANTs. Name the files that you mean.")
        opposite = [path for path in own if path != chosen]
        way_back = opposite[0] if len(opposite) == 1 else None
        files.append(Listed(chosen, run[chosen].is_inverse != inverse, way_back))
    return files[::-1] if inverse else files


def _report_ants_order(first: Listed, second: Listed) -> None:
    is_old = any(each.path.name.endswith("Affine.txt") for each in (first, second))
    earlier, later = (_stage_in(each.path.name, _UNNUMBERED if is_old else _NUMBERED) for each in (first, second))
    if not (earlier and later) or earlier.number == later.number:
        return
    if earlier.prefix != later.prefix or os.path.realpath(first.path.parent) != os.path.realpath(second.path.parent):
        return
    prefix = str(first.path).removesuffix(first.path.name) + earlier.prefix or "./"
    backwards = earlier.is_inverse != first.inverse
    if backwards != (later.is_inverse != second.inverse):
        warn(
            f"{first} and {second} are stages of one run of ANTs, but only one of them goes backwards. Give "
            f"{chain_option([f'ants:{prefix}'])} to go to the fixed image, "
            f"or {chain_option([f'inv:ants:{prefix}'])} to come back."
        )
    elif backwards == (earlier.number < later.number):
        whole_run = f"inv:ants:{prefix}" if backwards else f"ants:{prefix}"
        warn(
            f"{first} and {second} are in antsApplyTransforms' order, which is the reverse of ours, so the result "
            f"will be misplaced. Give {chain_option([second, first])}, or {chain_option([whole_run])}."
        )


def _report_bids_spaces(first: Listed, second: Listed) -> None:
    before = _bids_spaces(first)
    after = _bids_spaces(second)
    if not (before and after) or _is_same_space(before[1], after[0]):
        return
    if _is_same_space(after[1], before[0]):
        advice = f"List them in the order in which they move the image: {chain_option([second, first])}"
    elif _is_same_space(before[1], after[1]):
        advice = f"To go on backwards, give {chain_option([first, second._replace(inverse=not second.inverse)])}"
    else:
        advice = f"Check their order and direction (inv:), or add the step from {before[1]} to {after[0]}."
    warn(f"by their names, {first} ends in {before[1]}, but {second} after it starts in {after[0]}. {advice}")


def _bids_spaces(file: Listed) -> tuple[str, str] | None:
    """Where an image starts and ends. A file that is named for points takes an image the other way."""
    entities = dict(_BIDS_ENTITY.findall(file.path.name))
    if "from" not in entities or "to" not in entities:
        return None
    is_reversed = file.inverse != (entities.get("mode") == "points")
    return (entities["to"], entities["from"]) if is_reversed else (entities["from"], entities["to"])


def _is_same_space(first: str, second: str) -> bool:
    spaces = {first.lower(), second.lower()}
    return len(spaces) == 1 or spaces <= set(_SERIES_SPACES) or spaces == {"anat", "t1w"}
