"""Files that hold nothing but rows of numbers, and the tools whose rows are simply a matrix in world RAS."""

import re

from mipaffine._support.records import record
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import format_rows, in_plane, rows_matrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

_MOST_TITLE_LINES = 5


@record
class RasMatrices:
    """One tool's habits with 4x4 matrices in world RAS."""

    is_pull: bool
    reads_three_rows: bool = False
    reads_2d: bool = False
    writes_2d: bool = False
    known_by: re.Pattern[str] | None = None
    """A comment that only this tool writes."""
    heading: str = ""

    def recognises(self, source: FileContent) -> bool:
        return bool(self.known_by and self.known_by.search(source.text)) and is_bare(source)

    def read(self, source: FileContent, images: ImagePair) -> list[Step]:
        planar = self.reads_2d and _is_3x3(numeric_lines(source))
        if planar:
            matrices = TransformSeries([rows_matrix(numeric_lines(source), 3).to_3d()])
        else:
            matrices = parse(source, three_rows=self.reads_three_rows)
        return [WorldAffine(matrices.inv() if self.is_pull else matrices, planar=planar)]

    def render(self, affine: WorldAffine, images: ImagePair, name: str) -> str:
        matrices = list(affine.matrices.inv() if self.is_pull else affine.matrices)
        if self.writes_2d:
            matrices = in_plane(matrices, affine, images)
        return self.heading + "\n".join(map(format_rows, matrices))


RAS: RasMatrices = RasMatrices(is_pull=False)
NIFTYREG: RasMatrices = RasMatrices(is_pull=True)  # it reads sixteen bare numbers, so it gets no heading
GREEDY: RasMatrices = RasMatrices(is_pull=True, reads_2d=True, writes_2d=True)
C3D: RasMatrices = RasMatrices(is_pull=True, reads_2d=True)
MRTRIX: RasMatrices = RasMatrices(  # its matrix already includes the centre that mrregister notes in a comment
    is_pull=True,
    reads_three_rows=True,
    known_by=re.compile(r"^\s*#\s*(command_history|centre):", re.I | re.M),
    heading="# command_history: mipaffine\n",
)


def numeric_lines(source: FileContent) -> list[Line]:
    """The lines from the first row of numbers: what stands above is a title."""
    lines = source.lines()
    titles = next((i for i, line in enumerate(lines[: _MOST_TITLE_LINES + 1]) if line.is_row()), 0)
    return lines[titles:]


def is_bare(source: FileContent) -> bool:
    lines = numeric_lines(source)
    return bool(lines) and lines[0].is_numeric()


def parse(source: FileContent, three_rows: bool = False) -> TransformSeries:
    """One matrix, or several 4x4 ones in a row. Only with `three_rows` may the last row be left out."""
    lines = numeric_lines(source)
    for line in lines:
        line.numbers(4)
    if three_rows and len(lines) == 3:
        return TransformSeries([rows_matrix(lines)])
    if not lines or len(lines) % 4:
        raise source.error(f"found {len(lines)} rows where a matrix has 4; it may be cut off. Export it again.")
    return TransformSeries(rows_matrix(lines[at : at + 4]) for at in range(0, len(lines), 4))


def possible_formats(source: FileContent) -> list[str]:
    """The tools that write rows of this shape, the likeliest first. Rows that no tool writes are refused."""
    lines = numeric_lines(source)
    widths = {len(line.numbers()) for line in lines}
    if widths == {6}:
        return ["mcflirt", "spm"]
    if widths == {3} and len(lines) == 3:
        return ["greedy"]
    parse(source, three_rows=True)
    if len(lines) == 3:
        return ["afni", "mrtrix"]
    return ["fsl", "niftyreg", "mrtrix", "mipav", "afni", "greedy", "c3d", "ras"]


def _is_3x3(lines: list[Line]) -> bool:
    return len(lines) == 3 and len(lines[0].numbers(3, 4)) == 3
