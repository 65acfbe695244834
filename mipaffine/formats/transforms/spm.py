"""SPM's rp_*.txt: for each volume, mm and then radians about the world's origin."""

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    return WorldAffine(
        TransformSeries(
            TransMatrix.from_params(translate=(x, y, z)) @ bare.turned((-pitch, roll, -yaw))
            for x, y, z, pitch, roll, yaw in bare.parameter_rows(source)
        )
    )
