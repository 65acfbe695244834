"""Our own convention as it is: bare pushes in world RAS."""

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.rendering import format_rows
from mipaffine.geometry.world_affine import WorldAffine


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    return WorldAffine(bare.parse(source))


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    return "\n".join(map(format_rows, affine.matrices))
