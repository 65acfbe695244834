"""Keep amounts under a stretch: multiply by the magnitude of the chain's Jacobian determinant."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.errors import OptionError, option
from mipaffine.formats.images.header_fields import VoxelKind
from mipaffine.formats.images.image import Image
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.resampling.stretch import Stretch, modulate, report_folds


def modulated_type(image: Image, dtype: DType | None, *, holds_labels: bool, holds_directions: bool) -> DType:
    """The result's type. An image that holds no amounts is refused."""
    asked = option("modulate", True)
    if holds_labels:
        raise OptionError(
            f"{image.name}: {asked} multiplies the values, and labels are no amounts. Leave it out; or for the volume "
            f"of a mask, give {option('data', 'scalar')} and {option('interp', 'area')}."
        )
    if holds_directions or image.dtype.names:
        held = "directions" if holds_directions else "colours"
        raise OptionError(f"{image.name}: {asked} multiplies the values, and {held} are no amounts. Leave it out.")
    if dtype is None:
        return image.dtype if image.dtype.kind in "fc" else np.dtype(np.float32)
    if dtype.kind not in "fc":
        raise OptionError(f"{asked} gives fractions, which {dtype} would round. Give {option('dtype', 'float32')}.")
    return dtype


@record
class Modulation:
    """Samples an image with its `job`, whose type is a float, and multiplies all but the fill.

    Notes
    -----
    If T takes an output point to the input, in mm, the result is input(T(x)) |det dT/dx|. By the rule for a change of
    variables, its integral is the input's. The size of the voxels does not enter, so their plain sum is not kept.
    """

    job: VolumeJob
    stretches: Sequence[Stretch]
    """One for each of its voxel maps."""

    def __call__(self, result: Image) -> Image:
        kind = VoxelKind.VALUES if result.is_labels else result.kind
        return result.with_voxels(self._volumes, kind=kind)

    def _volumes(self) -> Iterator[Array]:
        job = self.job
        fill = job.output_type.fill
        unfilled = replace(job, output_type=replace(job.output_type, fill=np.zeros_like(fill)))
        folded = 0
        for index, volume in enumerate(unfilled.volumes()):
            if index < len(self.stretches):
                stretch = self.stretches[index].along(job.voxel_maps[index].route, job.shape, volume.dtype, job.engine)
                cover = job.cover(index) if fill != 0 else None
            folded = max(folded, modulate(volume, stretch, fill, cover))
            yield volume
        report_folds(job.image.name, folded)
