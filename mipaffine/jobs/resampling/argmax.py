"""From the scores of classes to labels: each output voxel gets the class whose interpolated score is largest."""

import math
from collections.abc import Iterator

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType
from mipaffine.errors import OptionError, option
from mipaffine.formats.images import results
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.jobs.options import ResampleOptions
from mipaffine.jobs.options.checks import Fill
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.resampling.output_type import OutputType
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.sampling.kernels import LINEAR, NEAREST
from mipaffine.sampling.values import converted

_LARGEST_LABEL = 2**24 - 1  # the native engine counts classes in float32


def score_type(image: Image, chain: Chain, options: ResampleOptions) -> OutputType:
    """How each class is sampled. What cannot be scores is refused."""
    asked = option("argmax", True)
    if image.dtype.kind not in "iuf" or sum(length > 1 for length in image.extra_shape) != 1:
        raise OptionError(
            f"{image.name}: {asked} takes one volume of real scores for each of two or more classes, and this image "
            f"has the shape {image.shape}. For a label map, give {option('interp', 'label')} in its place."
        )
    if len(chain.linear.matrices) > 1:
        raise OptionError(f"{image.name}: the scores of a voxel move together. Give one matrix, not a series.")
    is_other_data = options.directions.data not in (None, "scalar")
    if is_other_data or (options.voxels.interp or LINEAR).votes:
        rival = option("data" if is_other_data else "interp")
        raise OptionError(f"{image.name}: {asked} interpolates scores, which are plain numbers. Leave out {rival}.")
    dtype = np.result_type(image.dtype, np.float32)
    return OutputType(dtype, UNSCALED, np.zeros((), dtype))


def label_type(image: Image, fill: Fill, dtype: DType | None) -> OutputType:
    """The smallest unsigned type that holds the classes and the fill, unless another is asked for."""
    if not isinstance(fill, int | float) or not 0 <= fill <= _LARGEST_LABEL or fill % 1:
        raise OptionError(
            f"with {option('argmax', True)}, {option('fill')} is the label of what lies outside, so it takes a whole "
            f"number from 0 to {_LARGEST_LABEL}; got {fill}."
        )
    largest = np.array([max(image.volume_count - 1, int(fill))])
    wanted = np.min_scalar_type(largest[0]) if dtype is None else dtype
    if wanted.kind not in "iuf" or converted(largest, wanted) != largest:
        raise OptionError(f"{image.name}: {wanted} cannot hold the label {largest[0]}. Leave out {option('dtype')}.")
    return OutputType(wanted, UNSCALED, np.array(fill, wanted))


@record
class Argmax:
    """The lowest class wins a tie, and NaN never wins."""

    job: VolumeJob
    labels: OutputType
    scores: Array | None
    """The image's stored numbers, with the classes on a fourth axis, if they all lie in memory."""

    def __call__(self, result: Image) -> Image:
        return results.mask_on(result, self._volumes, self.labels.dtype)

    def _volumes(self) -> Iterator[Array]:
        job = self.job
        sampler = job.sampler
        is_plain = all(each in (LINEAR, NEAREST) for each in sampler.kernel.axes) and not sampler.may_smooth
        at_once = self.scores is not None and is_plain and job.image.scaling.slope > 0
        per_voxel = self.labels.dtype.itemsize + (0 if at_once else 3 * job.output_type.dtype.itemsize + 1)
        require_memory(per_voxel * math.prod(job.shape), job.description, "Check the spacing (mm) and the shape.")
        yield self._at_once() if at_once else self._class_by_class()

    def _at_once(self) -> Array:
        job = self.job
        assert self.scores is not None
        labels = np.empty_like(self.scores[..., 0], self.labels.dtype, shape=job.shape)
        job.warn_of_lost_voxels(job.sampler.argmax(self.scores, labels, job.voxel_maps[0], self.labels.fill))
        return labels

    def _class_by_class(self) -> Array:
        """Only the best score so far is kept. Outside the input all are 0, so class 0 wins there."""
        volumes = self.job.volumes()
        best = next(volumes)
        np.fmax(best, -np.inf, out=best)  # in place of NaN
        labels = np.zeros_like(best, self.labels.dtype)
        for label, score in enumerate(volumes, start=1):
            np.copyto(labels, labels.dtype.type(label), where=score > best)
            np.fmax(best, score, out=best)
        if self.labels.fill:
            labels[self.job.cover(0) == 0] = self.labels.fill
        return labels
