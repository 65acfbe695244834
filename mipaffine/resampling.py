"""The main job: an image, a chain of transforms and a grid give a new image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from mipaffine._types import Array
from mipaffine.chain import Chain, TransformLike, steps_of
from mipaffine.errors import OptionError
from mipaffine.formats.images import ImageLike, nifti_header, open_image
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nibabel_writer import to_object
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.options import ResampleOptions, check_keywords, choice, given
from mipaffine.placement import Placement, chain_for, place
from mipaffine.sampling.engine import ENGINES, choose_engine
from mipaffine.sampling.kernels import NEAREST, kernel_named
from mipaffine.sampling.mapping import BORDERS, Lookup
from mipaffine.sampling.sampler import Sampler
from mipaffine.storage import Storage, choose_storage
from mipaffine.streams import reporting
from mipaffine.timeline import NewStep, retimed, with_new_step
from mipaffine.volume_job import VolumeJob

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Image

_NEEDS_NEW_VOXELS = ("spacing", "shape", "fit", "pad", "antialias", "dtype", "tr")


def resample(image: ImageLike, transform: TransformLike = None, **options: Unpack[ResampleOptions]) -> Nifti1Image:
    """Move `image` by `transform` and sample it on a grid, interpolating once.

    `image` is a path, a nibabel image or a SimpleITK image. `transform` pushes its points to their new
    place in world RAS mm: a `TransMatrix`, a `TransformSeries`, a file as `[inv:][FORMAT:]FILE`, or a list
    of these to apply in order. The keywords are the flags of `mipaffine resample`:

    - parameters, applied after `transform`: `translate`, `rotate`, `skew`, `zoom`, `center` ("image",
      "origin" or a point), `space` ("world" or "mipav"), `mipav_flip`, and then `proj`;
    - the grid, by default the input's: `like`, `spacing`, `shape`, `fit`, `pad`;
    - values: `interp` ("linear"), `fill` (0, "min" or "nan"), `border` ("voxel" or "mipav"), `clip` (True),
      `antialias`, `dtype`, `header_only`;
    - time: `tr` (seconds), `time_interp` ("nearest", "linear" or "cubic"; by default after `interp`);
    - running: `engine` ("auto", "native" or "scipy"), `threads`, and `progress(done, total)`, called after each volume.

    >>> import nibabel, numpy as np
    >>> ramp = nibabel.Nifti1Image(np.arange(4.0).reshape(4, 1, 1), np.eye(4))
    >>> resample(ramp, translate=(1.5, 0, 0), fill=-1).get_fdata().ravel().tolist()
    [-1.0, 0.0, 0.5, 1.5]
    """
    check_keywords(options, ResampleOptions, "resample")
    return to_object(plan_resampling(open_image(image), transform, options).result)


@dataclass(frozen=True)
class Plan:
    result: Image
    """Its voxels are computed as they are read."""
    chain: Chain
    reference: Image | None
    job: VolumeJob | None
    """What gives the same voxels block by block; None if frames are reordered or mixed."""


def plan_resampling(image: Image, transform: TransformLike, options: ResampleOptions, upright: bool = False) -> Plan:
    """Check everything that can be checked without reading voxels. `upright` is as in `place`."""
    _refuse_ambiguous_list(image, transform)
    if options.get("header_only"):
        plan = _with_moved_header(image, transform, options)
    else:
        plan = _with_new_voxels(image, place(image, transform, options, upright), options)
    if image.frames and plan.chain.stored.time.scale < 0:
        plan = replace(plan, job=None)
    if (progress := options.get("progress")) is None:
        return plan
    result = plan.result
    return replace(
        plan, result=replace(result, volumes=lambda: reporting(result.volumes(), result.volume_count, progress))
    )


def _with_new_voxels(image: Image, placement: Placement, options: ResampleOptions) -> Plan:
    placement.chain.require_inverse()
    count = len(placement.chain.matrices)
    if count not in (1, image.volume_count):
        raise OptionError(
            f"{image.name}: the transform has {count} matrices, but the image has {image.volume_count} "
            f"volume{'s' * (image.volume_count > 1)}. Give one matrix, or one for each volume."
        )
    sampler = _sampler(placement, options)
    step = NewStep.asked_for(options, sampler.kernel, sampler.clip)
    storage = choose_storage(image, sampler.kernel, options.get("dtype"), given(options.get("fill"), 0))
    working = step.working_type(storage.dtype) if step else storage.dtype
    reference = placement.reference
    job = VolumeJob(
        image,
        placement.target.shape,
        placement.lookups(),
        sampler,
        Storage(working, storage.scaling, storage.fill.astype(working)),
    )
    header = nifti_header.resampled_header(image.header, reference.header if reference else None)
    result = image.with_voxels(
        job.volumes, grid=placement.target, dtype=working, scaling=storage.scaling, header=header
    )
    result = retimed(result, placement.chain.stored.time)
    if step:
        return Plan(with_new_step(result, step, storage.dtype), placement.chain, reference, None)
    return Plan(result, placement.chain, reference, job)


def _sampler(placement: Placement, options: ResampleOptions) -> Sampler:
    stored = placement.chain.stored.settings
    return Sampler(
        kernel=kernel_named(given(options.get("interp"), stored.interp if stored else "linear")),
        border=choice("border", options.get("border"), BORDERS),
        clip=given(options.get("clip"), stored.clip if stored else True),
        antialias=bool(options.get("antialias")),
        engine=choose_engine(choice("engine", options.get("engine"), ENGINES), options.get("threads")),
    )


def _with_moved_header(image: Image, transform: TransformLike, options: ResampleOptions) -> Plan:
    for name in _NEEDS_NEW_VOXELS:
        if options.get(name) is not None and options.get(name) is not False:
            raise OptionError(f"--header-only leaves the voxels as they are, so it cannot do --{name}. Keep one.")
    chain, reference = chain_for(image, transform, options)
    chain.require_inverse()
    if len(chain.matrices) > 1:
        raise OptionError(f"a header holds one affine, not a series of {len(chain.matrices)}. Leave out --header-only.")
    header = nifti_header.copy_of(image.header)
    if reference:
        header["sform_code"] = reference.header["sform_code"] or reference.header["qform_code"]

    def copies() -> Iterator[Array]:
        return (volume.copy(order="K") for volume in image.volumes())

    result = replace(image, grid=image.grid.moved(chain.matrices[0]), header=header, volumes=copies)
    copier = Sampler(choose_engine(), NEAREST)
    storage = Storage(image.dtype, image.scaling, np.zeros((), image.dtype))
    job = VolumeJob(image, image.grid.shape, [Lookup(np.eye(4))], copier, storage)
    return Plan(retimed(result, chain.stored.time), chain, reference, job)


def _refuse_ambiguous_list(image: Image, transform: TransformLike) -> None:
    steps = steps_of(transform)
    if len(steps) == image.volume_count > 1 and all(isinstance(s, TransMatrix | np.ndarray) for s in steps):
        raise OptionError(
            f"{image.name}: a list of {len(steps)} matrices for {len(steps)} volumes could be a chain or a series. "
            "For one per volume, pass TransformSeries(matrices); for a chain, multiply them with @."
        )
