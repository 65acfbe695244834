"""The keys of a DWI NRRD. Gradients are in its measurement frame, and a volume's b is the file's times |g|²."""

import re
from dataclasses import replace

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, warn
from mipaffine.formats.gradients.table import GradientTable, render_rows
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nrrd.metadata import NrrdMetadata
from mipaffine.formats.text.decoder import Line
from mipaffine.geometry.directions import UPPER, eigen

_B_VALUE = "DWMRI_b-value"
_OF_A_VOLUME = re.compile(r"DWMRI_(gradient|B-matrix|NEX)_([0-9]{1,6})")


def has_table(image: Image) -> bool:
    return any(map(_OF_A_VOLUME.fullmatch, NrrdMetadata.of(image).pairs))


def read(image: Image) -> GradientTable:
    nrrd = NrrdMetadata.of(image)
    texts = {
        (match[1], int(match[2])): text for key, text in nrrd.pairs.items() if (match := _OF_A_VOLUME.fullmatch(key))
    }
    vectors: list[Floats] = []
    while len(vectors) < image.volume_count:
        index = len(vectors)
        if ("B-matrix", index) in texts:
            values, axes = eigen(np.array(_numbers(image, texts["B-matrix", index], 6))[:, None], UPPER)
            vector = axes[:, 0, 0] * np.sqrt(max(values[0, 0], 0))
        elif ("gradient", index) in texts:
            vector = np.array(_numbers(image, texts["gradient", index], 3))
        else:
            break
        repeats = _numbers(image, texts.get(("NEX", index), "1"), 1)[0]
        vectors += [vector] * int(np.clip(repeats, 1, image.volume_count + 1))
    if len(vectors) != image.volume_count or max(index for _, index in texts) >= len(vectors):
        raise FormatError(
            f"{image.name}: its DWMRI keys do not give one gradient for each of its {image.volume_count} volumes. "
            "Convert it again."
        )
    if any(kind == "B-matrix" for kind, _ in texts):
        warn(f"{image.name}: each B-matrix is reduced to the gradient along its principal axis.")
    squares = np.sum(np.square(vectors), axis=1)
    in_ras = np.array(vectors) @ nrrd.components_to_ras().T
    lengths = np.maximum(np.linalg.norm(in_ras, axis=1, keepdims=True), 1e-300)
    return GradientTable(in_ras / lengths, _numbers(image, nrrd.pairs.get(_B_VALUE, ""), 1)[0] * squares)


def without_table(image: Image) -> Image:
    if not has_table(image):
        return image
    nrrd = NrrdMetadata.of(image)
    pairs = {
        key: text
        for key, text in nrrd.pairs.items()
        if key not in ("modality", _B_VALUE) and not _OF_A_VOLUME.fullmatch(key)
    }
    return replace(image, source_metadata=replace(nrrd, pairs=pairs))


def with_table(image: Image, table: GradientTable) -> Image:
    """In the image's own measurement frame and nominal b-value, if it has them."""
    before = NrrdMetadata.of(image)
    stated = before.pairs.get(_B_VALUE) if has_table(image) else None
    nominal = (_numbers(image, stated, 1)[0] if stated else 0) or float(table.b_values.max()) or 1.0
    frame = np.eye(3) if before.measurement_frame is None else before.measurement_frame
    nrrd = replace(NrrdMetadata.of(without_table(image)), measurement_frame=frame)
    vectors = np.linalg.solve(nrrd.components_to_ras(), table.directions.T).T
    lengths = np.linalg.norm(vectors, axis=1)
    if np.abs(np.linalg.norm(table.directions[lengths > 0], axis=1) - 1).max(initial=0) > 0.01:
        warn(f"{image.name}: NRRD has no place for the gradients' own lengths, so they are taken as unit vectors.")
    rows = render_rows(
        vectors * (np.sqrt(np.abs(table.b_values / nominal)) / np.where(lengths > 0, lengths, 1))[:, None]
    )
    keys = {f"DWMRI_gradient_{index:04}": row for index, row in enumerate(rows.splitlines())}
    pairs = nrrd.pairs | {"modality": "DWMRI", _B_VALUE: f"{nominal:.10g}"} | keys
    return replace(image, source_metadata=replace(nrrd, pairs=pairs))


def _numbers(image: Image, text: str, count: int) -> list[float]:
    try:
        numbers = Line(image.name, 0, text).finite_numbers(count)
    except FormatError:
        numbers = [np.inf]
    if max(map(abs, numbers)) > 1e30:
        raise FormatError(f"{image.name}: a DWMRI key holds {text[:60]!r}, not {count} numbers. Convert it again.")
    return numbers
