"""c3d_affine_tool's matrices are greedy's, always as 4x4."""

from mipaffine.formats.transforms import greedy
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.rendering import format_rows, only_matrix
from mipaffine.geometry.world_affine import WorldAffine

read = greedy.read


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    return format_rows(only_matrix(affine, name, "c3d").inv())
