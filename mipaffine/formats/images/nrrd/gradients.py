"""The keys of a DWI NRRD, whose gradients are in its measurement frame.

As in Teem and 3D Slicer, the file's b-value is that of the longest gradient: a volume has it times (|g| / max |g|)².
"""

import re
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.images.header_fields import GradientTable
from mipaffine.formats.images.nrrd.metadata import NrrdMetadata
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.text.tables import rows_as_text
from mipaffine.geometry.directions import TINY, UPPER, eigen

_B_VALUE = "DWMRI_b-value"
_UNWEIGHTED_UP_TO = 50  # s/mm², as in DIPY; scanners give their b = 0 volumes a little
_OF_A_VOLUME = re.compile(r"DWMRI_(gradient|B-matrix|NEX)_([0-9]{1,6})")


def has_table(nrrd: NrrdMetadata) -> bool:
    return any(map(_OF_A_VOLUME.fullmatch, nrrd.pairs))


def table_in(nrrd: NrrdMetadata, name: str, volume_count: int) -> GradientTable:
    texts = {
        (match[1], int(match[2])): text for key, text in nrrd.pairs.items() if (match := _OF_A_VOLUME.fullmatch(key))
    }
    vectors: list[Floats] = []
    while len(vectors) < volume_count:
        index = len(vectors)
        if ("B-matrix", index) in texts:
            values, axes = eigen(np.array(_numbers(name, texts["B-matrix", index], 6))[:, None], UPPER)
            vector = axes[:, 0, 0] * np.sqrt(max(values[0, 0], 0))
        elif ("gradient", index) in texts:
            vector = np.array(_numbers(name, texts["gradient", index], 3))
        else:
            break
        repeats = _numbers(name, texts.get(("NEX", index), "1"), 1)[0]
        vectors += [vector] * int(np.clip(repeats, 1, volume_count + 1))
    if len(vectors) != volume_count or max(index for _, index in texts) >= len(vectors):
        raise FormatError(
            f"{name}: its DWMRI keys do not give one gradient for each of its {volume_count} volumes. Convert it again."
        )
    if any(kind == "B-matrix" for kind, _ in texts):
        warn(f"{name}: each B-matrix is reduced to the gradient along its principal axis.")
    squares = np.sum(np.square(vectors), axis=1)
    in_ras = np.array(vectors) @ nrrd.components_to_ras().T
    lengths = np.maximum(np.linalg.norm(in_ras, axis=1, keepdims=True), TINY)
    largest_b = _numbers(name, nrrd.pairs.get(_B_VALUE, ""), 1)[0]
    return GradientTable(in_ras / lengths, largest_b * (squares / max(squares.max(), TINY)))


def without_table(nrrd: NrrdMetadata) -> NrrdMetadata:
    pairs = {
        key: text
        for key, text in nrrd.pairs.items()
        if key not in ("modality", _B_VALUE) and not _OF_A_VOLUME.fullmatch(key)
    }
    return replace(nrrd, pairs=pairs)


def with_table(before: NrrdMetadata, table: GradientTable, name: str) -> NrrdMetadata:
    """In the image's own measurement frame, if it has one. The longest gradient has the length 1."""
    frame = np.eye(3) if before.measurement_frame is None else before.measurement_frame
    nrrd = replace(before, measurement_frame=frame)
    vectors = np.linalg.solve(nrrd.components_to_ras(), table.directions.T).T
    lengths = np.linalg.norm(vectors, axis=1)
    if np.abs(np.linalg.norm(table.directions[lengths > 0], axis=1) - 1).max(initial=0) > 0.01:
        warn(f"{name}: NRRD has no place for the gradients' own lengths, so they are taken as unit vectors.")
    if table.b_values[lengths == 0].max(initial=0) > _UNWEIGHTED_UP_TO:
        warn(f"{name}: in NRRD a volume with no direction has b = 0. To keep its b-value, write NIfTI.")
    b_values = np.where(lengths > 0, np.abs(table.b_values), 0)
    largest_b = float(b_values.max()) or 1.0
    rows = rows_as_text(vectors * (np.sqrt(b_values / largest_b) / np.where(lengths > 0, lengths, 1))[:, None])
    keys = {f"DWMRI_gradient_{index:04}": row for index, row in enumerate(rows.splitlines())}
    pairs = nrrd.pairs | {"modality": "DWMRI", _B_VALUE: f"{largest_b:.10g}"} | keys
    return replace(nrrd, pairs=pairs)


def _numbers(name: str, text: str, count: int) -> list[float]:
    try:
        numbers = Line(name, 0, text).finite_numbers(count)
    except FormatError:
        numbers = [np.inf]
    if max(map(abs, numbers)) > 1e30:
        raise FormatError(f"{name}: a DWMRI key holds {text[:60]!r}, not {count} numbers. Convert it again.")
    return numbers
