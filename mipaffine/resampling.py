"""The main job: an image, a chain of transforms and a grid give a new image."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np

from mipaffine._memory import require_memory
from mipaffine._types import Array, PathLike
from mipaffine.chain import Chain, TransformLike, steps_of
from mipaffine.companions import Companions
from mipaffine.errors import OptionError, TooLargeError, warn
from mipaffine.formats.images import ImageLike, check_output, nifti_header, open_image, save_image
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nibabel_writer import to_object
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.options import ResampleOptions, check_keywords, choice, given
from mipaffine.placement import Placement, chain_for, place
from mipaffine.sampling.engine import ENGINES, choose_engine, thread_count
from mipaffine.sampling.kernels import kernel_named
from mipaffine.sampling.mapping import BORDERS
from mipaffine.sampling.sampler import Sampler, empty_target
from mipaffine.storage import Storage, choose_storage
from mipaffine.streams import read_ahead, reporting
from mipaffine.timeline import NewStep, retimed, with_new_step

if TYPE_CHECKING:
    from nibabel.nifti1 import Nifti1Image

_SMALLER_GRID = "Check the spacing (mm), the shape and the zoom, or choose a coarser grid."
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


def resample_file(
    image: ImageLike,
    output: PathLike,
    transform: TransformLike = None,
    *,
    voi: PathLike | Sequence[PathLike] = (),
    reslice: bool = False,
    points_space: str | None = None,
    force: bool = False,
    **options: Unpack[ResampleOptions],
) -> list[Path]:
    """As `resample`, but write the result to `output`: whole or not at all, and over a file only with `force`.

    Each `voi` file moves with the image, to `<output's stem>_<its name>` beside `output`. Returns those paths.
    """
    check_keywords(options, ResampleOptions, "resample_file")
    source = open_image(image)
    check_output(output, force=force)
    companions = Companions.read(voi, source, points_space, options)
    plan = plan_resampling(source, transform, companions.centred(options))
    writers = companions.writers(Path(output), plan.chain, plan.result, plan.reference, reslice=reslice, force=force)
    save_image(plan.result, output, force=force, threads=thread_count(options.get("threads")))
    for write in writers.values():
        write()
    return list(writers)


@dataclass(frozen=True)
class Plan:
    result: Image
    """Its voxels are computed as they are read."""
    chain: Chain
    reference: Image | None


def plan_resampling(image: Image, transform: TransformLike, options: ResampleOptions) -> Plan:
    """Check everything that can be checked without reading voxels."""
    _refuse_ambiguous_list(image, transform)
    plan = (_with_moved_header if options.get("header_only") else _with_new_voxels)(image, transform, options)
    plan.chain.matrices.inv()
    if (progress := options.get("progress")) is None:
        return plan
    result = plan.result
    return replace(
        plan, result=replace(result, volumes=lambda: reporting(result.volumes(), result.volume_count, progress))
    )


def _with_new_voxels(image: Image, transform: TransformLike, options: ResampleOptions) -> Plan:
    placement = place(image, transform, options)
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
    result = replace(
        image,
        grid=placement.target,
        dtype=working,
        scaling=storage.scaling,
        header=nifti_header.resampled_header(image.header, reference.header if reference else None),
        volumes=Job(image, placement, sampler, Storage(working, storage.scaling, storage.fill.astype(working))).volumes,
    )
    result = retimed(result, placement.chain.stored.time)
    return Plan(with_new_step(result, step, storage.dtype) if step else result, placement.chain, reference)


@dataclass(frozen=True)
class Job:
    image: Image
    placement: Placement
    sampler: Sampler
    storage: Storage

    def volumes(self) -> Iterator[Array]:
        self._check_memory()
        lookups = self.placement.lookups()
        inside = 0
        volumes = self.image.volumes()
        try:
            for index, volume in enumerate(read_ahead(volumes) if self.image.volume_count > 1 else volumes):
                if self.storage.scaling != self.image.scaling:
                    volume = self.image.scaling.apply(volume)
                target = empty_target(volume, self.placement.target.shape, self.storage.dtype)
                inside += self.sampler.sample(volume, target, lookups[index % len(lookups)], self.storage.fill)
                yield target
        except TooLargeError:
            raise
        except MemoryError:
            raise TooLargeError(f"{self._description()} ran out of memory. {_SMALLER_GRID}") from None
        self._warn_of_lost_voxels(inside, lookups[0].pull)

    def _description(self) -> str:
        return f"{self.image.name}: resampling to {' x '.join(map(str, self.placement.target.shape))} voxels"

    def _check_memory(self) -> None:
        coefficients = 4 * math.prod(self.image.grid.shape) * self.sampler.kernel.needs_prefilter
        output = math.prod(self.placement.target.shape) * self.storage.dtype.itemsize
        require_memory(self.image.volume_bytes + coefficients + output, self._description(), _SMALLER_GRID)

    def _warn_of_lost_voxels(self, inside: int, pull: Array) -> None:
        source, target = self.placement.source.shape, self.placement.target.shape
        if not inside:
            warn(
                f"{self.image.name}: the result is all fill: the transform moves the image off the output grid. "
                "Check its direction (inv:) and format, or use --fit."
            )
        elif source[2] == target[2] == 1 and np.abs(pull[2, :2]) @ target[:2] > 1:
            warn(
                f"{self.image.name}: the transform tilts this single slice out of the output's plane, so only a "
                "strip is left. For parameters along the image's own axes, use --space mipav."
            )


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
    if len(chain.matrices) > 1:
        raise OptionError(f"a header holds one affine, not a series of {len(chain.matrices)}. Leave out --header-only.")
    header = nifti_header.copy_of(image.header)
    if reference:
        header["sform_code"] = reference.header["sform_code"] or reference.header["qform_code"]

    def copies() -> Iterator[Array]:
        return (volume.copy(order="K") for volume in image.volumes())

    result = replace(image, grid=image.grid.moved(chain.matrices[0]), header=header, volumes=copies)
    return Plan(retimed(result, chain.stored.time), chain, reference)


def _refuse_ambiguous_list(image: Image, transform: TransformLike) -> None:
    steps = steps_of(transform)
    if len(steps) == image.volume_count > 1 and all(isinstance(s, TransMatrix | np.ndarray) for s in steps):
        raise OptionError(
            f"{image.name}: a list of {len(steps)} matrices for {len(steps)} volumes could be a chain or a series. "
            "For one per volume, pass TransformSeries(matrices); for a chain, multiply them with @."
        )
