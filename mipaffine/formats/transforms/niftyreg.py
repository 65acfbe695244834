"""NiftyReg: bare pulls in world RAS."""

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.rendering import format_rows, only_matrix
from mipaffine.geometry.world_affine import WorldAffine


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    return WorldAffine(bare.parse(source).inv())


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    """No comment: NiftyReg reads sixteen bare numbers."""
    return format_rows(only_matrix(affine, name, "NiftyReg").inv())
