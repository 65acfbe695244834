"""greedy: a bare pull in world RAS, 4x4 or in 2D 3x3."""

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.parsing import rows_matrix
from mipaffine.formats.transforms.rendering import format_rows, in_plane, only_matrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    lines = bare.numeric_lines(source)
    if len(lines) == 3 and len(lines[0].numbers(3, 4)) == 3:
        return WorldAffine(TransformSeries([rows_matrix(lines, 3).to_3d().inv()]), planar=True)
    return WorldAffine(bare.parse(source).inv())


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    return format_rows(*in_plane([only_matrix(affine, name, "greedy").inv()], affine, images))
