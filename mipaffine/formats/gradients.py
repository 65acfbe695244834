"""The files of gradients that lie beside a diffusion series: FSL's .bvec and .bval, and MRtrix's .b."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, MipaffineError, OptionError, option
from mipaffine.formats.images.header_fields import GradientTable
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import looks_like_image, stem_of
from mipaffine.formats.text import decoder
from mipaffine.formats.text.tables import rows_as_text
from mipaffine.geometry.directions import convention_frame, is_sheared
from mipaffine.geometry.grid import Grid

LARGEST_FILE = 4 * 2**20

_PIPELINE_NAMES = ("bvecs", "bvecs.txt", "bvec", "bvec.txt")  # HCP and bedpostx; the Spinal Cord Toolbox
_BIDS_LEVELS = 4  # dwi, session, subject, data set


def read_numbers(path: Path) -> Floats:
    """Below any title. NaN, which some tools write for a volume with no gradient, is 0."""
    lines = decoder.split_lines(decoder.decode(decoder.read_bytes(path, LARGEST_FILE)), path, "#")
    while lines and not lines[0].is_row():
        del lines[0]
    if not lines:
        raise FormatError(f"{path}: there are no numbers in it. Export the table again.")
    width = len(lines[0].numbers())
    rows = np.nan_to_num([line.numbers(width) for line in lines], posinf=1e30, neginf=1e30)
    if np.abs(rows).max() >= 1e30:
        raise FormatError(f"{path}: it holds infinity, or a number near it. Export the table again.")
    return np.asarray(rows)


def read_fsl(bvec: Path, bval: Path, grid: Grid) -> GradientTable:
    vectors = read_numbers(bvec)
    b_values = read_numbers(bval)
    if 3 not in vectors.shape:
        raise FormatError(f"{bvec}: a .bvec has three rows or three columns, and this is {vectors.shape}. Check it.")
    vectors = vectors.T if len(vectors) == 3 else vectors
    if 1 not in b_values.shape or b_values.size != len(vectors):
        raise FormatError(f"{bval}: it is not one row of {len(vectors)} b-values, as {bvec} needs. Check the pair.")
    return GradientTable(vectors @ convention_frame("fsl", grid).T, b_values.ravel())


def render_fsl(table: GradientTable, grid: Grid, name: Path) -> tuple[str, str]:
    if is_sheared(grid):
        raise OptionError(
            f"{name}: a .bvec follows the voxel axes, and those of the output grid are not at right angles. "
            f"Leave out {option('header_only', True)}, or add {option('deoblique', True)}."
        )
    return rows_as_text((table.directions @ convention_frame("fsl", grid)).T), rows_as_text(table.b_values[None])


def read_mrtrix(path: Path) -> GradientTable:
    rows = read_numbers(path)
    if rows.shape[1] != 4:
        raise FormatError(f"{path}: MRtrix's table has four columns, and this has {rows.shape[1]}. Check the path.")
    return GradientTable(rows[:, :3], rows[:, 3])


def render_mrtrix(table: GradientTable) -> str:
    return rows_as_text(np.column_stack(table))


ENDINGS = {".bvec": (".bvec", ".bvecs"), ".bval": (".bval", ".bvals"), ".b": (".b",)}


def tables_named(folder: Path, stem: str) -> dict[Path, str]:
    """The tables that exist under this stem, in any spelling, each with its usual ending."""
    names = {
        folder / (stem + spelling): usual
        for usual, endings in ENDINGS.items()
        for ending in endings
        for spelling in (ending, ending.upper())
    }
    return {name: usual for name, usual in names.items() if os.path.isfile(name)}  # noqa: PTH113 (Path's raises for an overlong name)


def stem_path(image: Path) -> Path:
    """What the names of an image's companions start with. A DICOM folder's name has no ending, and may be `.`."""
    if os.path.isdir(image) and (not looks_like_image(image) or image.suffix.lower() == ".dcm"):  # noqa: PTH112
        return image if image.name.strip(".") else image.resolve()
    return image.parent / stem_of(image)


def tables_of(image: Path) -> dict[Path, str]:
    """As `tables_named`, for an image's path."""
    stem = stem_path(image)
    return tables_named(stem.parent, stem.name) if os.path.exists(image) else {}  # noqa: PTH110


def tables_beside(image: Image) -> dict[str, Path]:
    """By their usual ending."""
    found: dict[str, Path] = {}
    for name, usual in tables_of(image.path).items() if image.path else ():
        found.setdefault(usual, name)
    return found


def tables_nearby(image: Image) -> list[Path]:
    """For a series with no table of its own: FSL directions under the names that pipelines give them, one per volume.

    They may be another series', so they serve only for a warning.
    """
    if image.path is None or image.volume_count < 2 or image.gradients or tables_beside(image):
        return []
    stem = stem_path(image.path)
    candidates = [
        stem.parent / f"{stem.name}.eddy_rotated_bvecs",
        *(stem.parent / name for name in _PIPELINE_NAMES),
        *_inherited(stem),
    ]
    return [path for path in candidates if _has_directions(path, image.volume_count)]


def _inherited(stem: Path) -> Iterator[Path]:
    """In BIDS, a table at or above a series applies to it if its name has no part that the series' lacks."""
    parts = stem.name.split("_")
    if parts[-1] != "dwi" or not parts[0].startswith("sub-"):
        return
    for folder in stem.absolute().parents[:_BIDS_LEVELS]:
        yield from (path for path in sorted(folder.glob("*dwi.bvec")) if set(path.stem.split("_")) <= set(parts))
        if os.path.exists(folder / "dataset_description.json"):  # noqa: PTH110
            return


def _has_directions(path: Path, count: int) -> bool:
    with suppress(MipaffineError):
        return os.path.isfile(path) and read_numbers(path).shape in ((3, count), (count, 3))  # noqa: PTH113
    return False
