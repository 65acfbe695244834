"""Plan a resampling: place the chain, and say how to sample. No voxel is read yet."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import OptionError, collecting_warnings, counted, option, warn
from mipaffine.formats.images import NIFTI, ImageFormat, results
from mipaffine.formats.images.image import Image
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mtx_settings import MtxSettings
from mipaffine.jobs.options import Progress, ResampleOptions, TransformOptions
from mipaffine.jobs.resampling.by_volume import VolumeJob, reporting
from mipaffine.jobs.resampling.directions import Reorientation, components_of, report_not_reoriented
from mipaffine.jobs.resampling.output_type import OutputType, choose_output_type
from mipaffine.jobs.resampling.time_axis import NewStep, retimed, with_new_step
from mipaffine.jobs.transforms.building import Cargo, build_chain
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.grids import OutputGrid
from mipaffine.jobs.transforms.placement import PlacedChain, place
from mipaffine.jobs.transforms.reading import TransformLike, listed_steps
from mipaffine.sampling.engine import choose_engine, thread_count
from mipaffine.sampling.kernels import LABEL, LINEAR, NEAREST, kernel_named
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler
from mipaffine.voi.model import Voi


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
    image: Image, chain: Chain, options: ResampleOptions, output_format: ImageFormat = NIFTI[0]
) -> ResamplingPlan:
    """Check everything that can be checked from headers."""
    _report_other_frame(chain)
    components = components_of(image, options.directions)
    step = None
    if options.voxels.header_only:
        plan = _with_moved_header(image, chain, options.grid.orientation)
    else:
        grid = options.grid
        if grid.crops_to_result:
            grid = replace(grid, crop=_uncropped(image, chain, options, output_format))
        placed = place(chain, image.grid, grid, options.input.points_space, upright=not output_format.holds_oblique)
        plan, step = _sampled(image, placed, options)

    reorientation = None
    if components and plan.job:
        if step or (image.extra_shape and chain.linear.time.scale < 0):
            raise OptionError(
                f"{image.name}: its components are not a series in time. Leave out {option('tr')} and time terms."
            )
        dtype = None if options.voxels.dtype is None else plan.result.dtype
        threads = thread_count(options.run.threads)
        reorientation = Reorientation(
            plan.job, components, plan.chain, options.directions.strain, output_format, dtype, threads
        )
    elif options.directions.data is None:
        report_not_reoriented(image, plan.result, plan.chain, output_format)
    return _after_sampling(plan, reorientation, step, options.run.progress)


def chain_for_image(
    image: Image, images: ImagePair, transform: TransformLike, options: TransformOptions, vois: Sequence[Voi] = ()
) -> Chain:
    steps = listed_steps(transform)
    if len(steps) == image.volume_count > 1 and all(isinstance(step, TransMatrix | np.ndarray) for step in steps):
        raise OptionError(
            f"{image.name}: a list of {len(steps)} matrices for {len(steps)} volumes could be a chain or a series. "
            "For one per volume, pass TransformSeries(matrices); for a chain, multiply them with @."
        )
    return build_chain(transform, images, options, Cargo(vois))


def _uncropped(image: Image, chain: Chain, options: ResampleOptions, output_format: ImageFormat) -> Image:
    """The whole result, as the mask of its own box. It is sampled once for that, and its warnings can wait."""
    grid = replace(options.grid, crop=None, margin=None, size=(0,))
    with collecting_warnings():
        plan = plan_resampling(
            image, chain, options._replace(grid=grid, run=replace(options.run, progress=None)), output_format
        )
    if plan.result.grid == image.grid and not chain.moves and options.voxels.dtype is None:
        return image

    def volumes() -> Iterator[Array]:
        stream = plan.result.volumes()
        while True:
            with collecting_warnings():
                volume = next(stream, None)
            if volume is None:
                return
            yield volume

    return replace(plan.result.with_voxels(volumes), name=f"the result of {image.name}")


def _sampled(image: Image, placed: PlacedChain, options: ResampleOptions) -> tuple[ResamplingPlan, NewStep | None]:
    _check_matrices(image, placed.chain)
    voxels = options.voxels
    sampler = _sampler(image, placed.chain.linear.settings, options)
    output_type = choose_output_type(image, sampler.kernel, voxels.dtype, voxels.fill)
    step = NewStep.asked_for(options.time, sampler.kernel, sampler.clip, output_type.dtype)
    if step:
        output_type = OutputType(step.working_type, output_type.scaling, output_type.fill.astype(step.working_type))
    job = VolumeJob(
        image,
        placed.target.shape,
        placed.voxel_maps(sampler.border == "mipav"),
        sampler,
        output_type,
        watches_for_labels=voxels.interp is None and options.directions.data is None,
    )
    reference = placed.chain.images.reference
    blends = not sampler.kernel.copies
    result = results.resampled(
        image, reference, job.volumes, placed.target, output_type.dtype, output_type.scaling, blends=blends
    )
    if options.grid.orientation and placed.only_reorders and not image.uneven:
        result = results.with_acquisition_axes(result, image, placed.output.indexing)
    return ResamplingPlan(result, placed.chain, job), step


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
    moving = chain.images.moving
    reference = chain.images.reference
    if not (moving and moving.dicom and reference and reference.dicom) or any(chain.linear.frames_of_reference):
        return
    frames = {moving.dicom.frame_of_reference, reference.dicom.frame_of_reference} - {""}
    if len(frames) > 1 and not chain.moves:
        warn(
            f"{moving.name} is in another frame of reference than {reference.name}, so their coordinates may "
            f"have nothing in common. If there is a registration, give it with {option('transform')}."
        )


def _check_matrices(image: Image, chain: Chain) -> None:
    chain.require_inverse()
    count = len(chain.linear.matrices)
    if count not in (1, image.volume_count):
        raise OptionError(
            f"{image.name}: the transform has {count} matrices, but the image has "
            f"{counted(image.volume_count, 'volume')}. Give one matrix, or one for each volume."
        )


def _sampler(image: Image, settings: MtxSettings | None, options: ResampleOptions) -> Sampler:
    """What the options leave open comes from a .mtx's settings, and from what the image holds."""
    voxels = options.voxels
    data = options.directions.data
    is_labels = data == "label" if data else image.is_labels and image.dtype.kind != "c"
    kernel = kernel_named(settings.interp) if settings else LINEAR
    if is_labels and kernel is not NEAREST:
        kernel = LABEL
    clip = settings.clip if settings else True
    return Sampler(
        kernel=voxels.interp or kernel,
        border=voxels.border,
        clip=clip if voxels.clip is None else voxels.clip,
        antialias=voxels.antialias,
        engine=choose_engine(options.run.engine, options.run.threads),
    )


def _with_moved_header(image: Image, chain: Chain, orientation: str | None) -> ResamplingPlan:
    asked = option("header_only", True)
    chain.refuse_warp(asked)
    chain.require_inverse()
    if len(chain.matrices) > 1:
        raise OptionError(f"a header holds one affine, not a series of {len(chain.matrices)}. Leave out {asked}.")
    output = OutputGrid.reordered(image.grid.moved(chain.matrices[0]), orientation)
    grid = output.grid
    even = replace(image, uneven=None)
    output_type = OutputType(image.dtype, image.scaling, np.zeros((), image.dtype))
    job = VolumeJob(even, grid.shape, [VoxelMap(output.indexing)], Sampler(choose_engine(), NEAREST), output_type)

    def copies() -> Iterator[Array]:
        return (volume.copy(order="K") for volume in image.volumes())

    result = results.with_moved_header(image, chain.images.reference, job.volumes if orientation else copies, grid)
    return ResamplingPlan(results.with_acquisition_axes(result, image, output.indexing), chain, job)
