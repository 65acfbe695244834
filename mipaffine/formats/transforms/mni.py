"""MNI .xfm: pushes in world RAS, in blocks of which the first acts first."""

import re

import numpy as np

from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import format_numbers, matrix_from
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

_SIGNATURE = "MNI Transform File"


def recognises(source: FileContent) -> bool:
    return any(line.words == _SIGNATURE.lower() for line in source.head("%"))


def read(source: FileContent, images: ImagePair) -> list[Step]:
    if re.search(r"%\s*ITK-XFM", source.text, re.I):
        raise source.error(
            "ITK wrote this .xfm, and it may hold ITK's LPS pull matrix unconverted, as SimpleITK's do. "
            f"If so, read it as itk:{source.path}; if not, remove its ITK-XFM comment."
        )
    return [WorldAffine(TransformSeries([parse(source)]))]


def parse(source: FileContent) -> TransMatrix:
    if not recognises(source):
        raise source.error(f"an MNI .xfm starts with {_SIGNATURE!r}, and this does not. Check the format.")
    product = None
    inverted = False
    block_open = False
    for key, value in _statements(source):
        if key == "transform_type" and value.words != "linear":
            raise value.error(f"{value.text[:40]} is nonlinear, and only affine transforms are supported.")
        if key == "transform_type":
            inverted = False
            block_open = True
        elif key == "invert_flag" and block_open and value.words in ("true", "false"):
            inverted = value.words == "true"
        elif key == "linear_transform" and block_open:
            matrix = matrix_from(np.reshape(value.numbers(12), (3, 4)), value.place)
            product = (matrix.inv() if inverted else matrix) @ (product or TransMatrix.identity())
            block_open = False
        else:
            raise value.error(f"{key[:40]!r} with this value does not belong here. Correct the file.")
    if product is None or block_open:
        raise source.error("the file is cut off before a Linear_Transform. Export it again.")
    return product


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    rows = "\n".join(" " + format_numbers(row) for row in np.asarray(affine.matrices[0])[:3])
    return f"{_SIGNATURE}\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};\n"


def _statements(source: FileContent) -> list[tuple[str, Line]]:
    """Each `key = value;`, which may span lines, with the value placed at its first line."""
    lines = source.lines("%")
    start = next(i for i, line in enumerate(lines) if line.words == _SIGNATURE.lower())
    statements = []
    first = 0
    pending: list[str] = []
    for line in lines[start + 1 :]:
        for part in re.findall(r"[^;]+|;", line.text):
            if part != ";":
                first = first if pending else line.number
                if part.strip():
                    pending.append(part)
            elif pending:
                key, _, value = " ".join(pending).partition("=")
                statements.append((key.strip().lower(), Line(line.source, first, value.strip())))
                pending = []
    if pending:
        raise lines[-1].error("the file is cut off: its last statement has no ';'. Export it again.")
    return statements
