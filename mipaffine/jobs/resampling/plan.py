"""Plan a resampling: read the steps, compose, place, and say how to sample. No voxel is read yet."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mipaffine._support.choices import Border, Strain, choice
from mipaffine._support.types import Array
from mipaffine.errors import OptionError, warn
from mipaffine.formats.images import NIFTI, ImageFormat, results
from mipaffine.formats.images.image import Image
from mipaffine.geometry.factors import as_floats
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mtx_settings import MtxSettings
from mipaffine.jobs.options import (
    DirectionOptions,
    GridOptions,
    Progress,
    RunOptions,
    TimeOptions,
    TransformOptions,
    VoxelOptions,
)
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.resampling.directions import Reorientation, components_of, data_of, report_not_reoriented
from mipaffine.jobs.resampling.output_type import OutputType, choose_output_type
from mipaffine.jobs.resampling.streams import reporting
from mipaffine.jobs.resampling.time_axis import NewStep, retimed, with_new_step
from mipaffine.jobs.transforms.chain import Chain, compose
from mipaffine.jobs.transforms.placement import PlacedChain, chain_ends, place, reordering_of
from mipaffine.jobs.transforms.reading import TransformLike, listed_steps, read_steps
from mipaffine.sampling.engine import choose_engine, thread_count
from mipaffine.sampling.kernels import NEAREST, kernel_named
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler

_NEEDS_NEW_VOXELS = ("spacing", "shape", "fit", "pad", "deoblique", "antialias", "dtype", "tr")


@dataclass(frozen=True)
class ResamplingPlan:
    result: Image
    """Its voxels are computed as they are read."""
    chain: Chain
    job: VolumeJob | None
    """What gives the same voxels block by block; None once they are changed after sampling."""
    holds_directions: bool = False
    mixes_volumes: bool = False

    def then(self, change: Callable[[Image], Image], *, changes_voxels: bool) -> "ResamplingPlan":
        """With one more thing done to the sampled image. `change` sees the whole stream of its volumes."""
        return replace(self, result=change(self.result), job=None if changes_voxels else self.job)


def plan_resampling(
    image: Image,
    transform: TransformLike,
    parameters: TransformOptions,
    grid: GridOptions,
    voxels: VoxelOptions,
    directions: DirectionOptions,
    time: TimeOptions,
    run: RunOptions,
    output_format: ImageFormat = NIFTI[0],
) -> ResamplingPlan:
    """Check everything that can be checked from headers."""
    _refuse_ambiguous_list(image, transform)
    if voxels.header_only and (asked := [n for group in (grid, voxels, time) for n in group.given(*_NEEDS_NEW_VOXELS)]):
        raise OptionError(f"--header-only leaves the voxels as they are, so it cannot do --{asked[0]}. Keep one.")
    grid.check()

    if not listed_steps(transform):
        parameters = _zoom_in_plane(parameters, image)
    chain = compose(read_steps(transform, chain_ends(image, grid.like, parameters.mipav_flip)), parameters)
    _report_other_frame(chain)
    data, components, step = data_of(directions), components_of(image, directions), None
    if voxels.header_only:
        plan = _with_moved_header(image, chain, grid.orientation)
    else:
        placed = place(chain, image.grid, grid, upright=not output_format.holds_oblique)
        plan, step = _sampled(image, placed, voxels, data, time, run)
        if grid.orientation and placed.only_reorders and not image.uneven:
            plan = replace(plan, result=results.with_acquisition_axes(plan.result, image, placed.reordering))

    reorientation = None
    if components and plan.job:
        if step or (image.extra_shape and chain.linear.time.scale < 0):
            raise OptionError(f"{image.name}: its components are not a series in time. Leave out --tr and time terms.")
        strain, dtype = choice("strain", directions.strain, Strain), None if voxels.dtype is None else plan.result.dtype
        reorientation = Reorientation(
            plan.job, components, plan.chain, strain, output_format, dtype, thread_count(run.threads)
        )
    elif data is None:
        report_not_reoriented(image, plan.result, plan.chain, output_format)
    return _after_sampling(plan, reorientation, step, run.progress)


def _zoom_in_plane(parameters: TransformOptions, image: Image) -> TransformOptions:
    """One zoom by itself must not make a picture two slices thick."""
    grid, zoom = image.grid, parameters.zoom
    if zoom is None or grid.ndim == 3 or grid.obliquity or grid.axis_codes[2] not in "SI":
        return parameters
    is_alone = not parameters.given("translate", "rotate", "skew") and isinstance(parameters.center, str)
    factors = as_floats(zoom, "zoom").ravel()
    return parameters.changed(zoom=factors.repeat(2)) if is_alone and len(factors) == 1 else parameters


def _sampled(
    image: Image, placed: PlacedChain, voxels: VoxelOptions, data: str | None, time: TimeOptions, run: RunOptions
) -> tuple[ResamplingPlan, NewStep | None]:
    _check_matrices(image, placed.chain)
    is_labels = image.is_labels and image.dtype.kind != "c" if data is None else data == "label"
    sampler = _sampler(is_labels, placed.chain.linear.settings, voxels, run)
    output_type = choose_output_type(image, sampler.kernel, voxels.dtype, voxels.fill)
    step = NewStep.asked_for(time, sampler.kernel, sampler.clip, output_type.dtype)
    if step:
        output_type = OutputType(step.working_type, output_type.scaling, output_type.fill.astype(step.working_type))
    plan = _with_new_voxels(image, placed, sampler, output_type, chose_kernel=(voxels.interp, data) != (None, None))
    return plan, step


def _after_sampling(
    plan: ResamplingPlan, reorientation: Reorientation | None, step: NewStep | None, progress: Progress | None
) -> ResamplingPlan:
    """All that is done to the sampled voxels, in order."""
    if reorientation:
        plan = replace(plan.then(reorientation, changes_voxels=True), holds_directions=True)
    time = plan.chain.linear.time
    plan = plan.then(partial(retimed, time=time), changes_voxels=bool(plan.result.extra_shape) and time.scale < 0)
    if step:
        plan = replace(plan.then(partial(with_new_step, step=step), changes_voxels=True), mixes_volumes=True)
    if progress is not None:
        plan = plan.then(partial(_with_progress, progress=progress), changes_voxels=False)
    return plan


def _with_progress(image: Image, progress: Progress) -> Image:
    return replace(image, volumes=lambda: reporting(image.volumes(), image.volume_count, progress))


def _report_other_frame(chain: Chain) -> None:
    moving, reference = chain.images.moving, chain.images.reference
    if moving and moving.dicom and reference and reference.dicom and not any(chain.linear.frames_of_reference):
        frames = {moving.dicom.frame_of_reference, reference.dicom.frame_of_reference} - {""}
        if len(frames) > 1 and not chain.moves:
            warn(
                f"{moving.name} is in another frame of reference than {reference.name}, so their coordinates may "
                "have nothing in common. If there is a registration, give it with -t."
            )


def _check_matrices(image: Image, chain: Chain) -> None:
    chain.require_inverse()
    if (count := len(chain.linear.matrices)) not in (1, image.volume_count):
        raise OptionError(
            f"{image.name}: the transform has {count} matrices, but the image has {image.volume_count} "
            f"volume{'s' * (image.volume_count > 1)}. Give one matrix, or one for each volume."
        )


def _sampler(is_labels: bool, settings: MtxSettings | None, options: VoxelOptions, run: RunOptions) -> Sampler:
    interp, clip = (settings.interp, settings.clip) if settings else ("linear", True)
    if is_labels and interp != "nearest":
        interp = "label"
    return Sampler(
        kernel=kernel_named(interp if options.interp is None else options.interp),
        border=choice("border", options.border, Border),
        clip=clip if options.clip is None else options.clip,
        antialias=bool(options.antialias),
        engine=choose_engine(run.engine, run.threads),
    )


def _with_new_voxels(
    image: Image, placed: PlacedChain, sampler: Sampler, output_type: OutputType, chose_kernel: bool
) -> ResamplingPlan:
    job = VolumeJob(
        image,
        placed.target.shape,
        placed.voxel_maps(sampler.border == "mipav"),
        sampler,
        output_type,
        watches_for_labels=not chose_kernel,
    )
    reference = placed.chain.images.reference
    result = results.resampled(
        image,
        reference,
        job.volumes,
        placed.target,
        output_type.dtype,
        output_type.scaling,
        blends=not sampler.kernel.copies,
    )
    return ResamplingPlan(result, placed.chain, job)


def _with_moved_header(image: Image, chain: Chain, orientation: str | None) -> ResamplingPlan:
    chain.refuse_warp("--header-only")
    chain.require_inverse()
    if len(chain.matrices) > 1:
        raise OptionError(f"a header holds one affine, not a series of {len(chain.matrices)}. Leave out --header-only.")
    moved = image.grid.moved(chain.matrices[0])
    reordering = reordering_of(moved, orientation)
    grid = moved.reordered(reordering) if orientation else moved
    even = replace(image, uneven=None)
    output_type = OutputType(image.dtype, image.scaling, np.zeros((), image.dtype))
    job = VolumeJob(even, grid.shape, [VoxelMap(reordering)], Sampler(choose_engine(), NEAREST), output_type)

    def copies() -> Iterator[Array]:
        return (volume.copy(order="K") for volume in image.volumes())

    result = results.with_moved_header(image, chain.images.reference, job.volumes if orientation else copies, grid)
    return ResamplingPlan(results.with_acquisition_axes(result, image, reordering), chain, job)


def _refuse_ambiguous_list(image: Image, transform: TransformLike) -> None:
    steps = listed_steps(transform)
    if len(steps) == image.volume_count > 1 and all(isinstance(s, TransMatrix | np.ndarray) for s in steps):
        raise OptionError(
            f"{image.name}: a list of {len(steps)} matrices for {len(steps)} volumes could be a chain or a series. "
            "For one per volume, pass TransformSeries(matrices); for a chain, multiply them with @."
        )
