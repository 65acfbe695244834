"""Plan a resampling: place the chain, and say how to sample. No voxel is read yet."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Shape3
from mipaffine.errors import OptionError, collecting_warnings, counted, option, warn
from mipaffine.formats.images import NIFTI, PNG, ImageFormat, results
from mipaffine.formats.images.image import Image, InSlabs, Regions, Volumes
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.mtx_settings import MtxSettings
from mipaffine.jobs.options import Progress, ResampleOptions, TransformOptions
from mipaffine.jobs.resampling.argmax import Argmax, label_type, score_type
from mipaffine.jobs.resampling.by_volume import VolumeJob, read_ahead, reporting
from mipaffine.jobs.resampling.directions import Reorientation, components_of, report_not_reoriented, turns_the_world
from mipaffine.jobs.resampling.lookalikes import HARMONIC_COUNTS
from mipaffine.jobs.resampling.modulation import Modulation, modulated_type
from mipaffine.jobs.resampling.output_type import OutputType, choose_output_type, needs_fractions
from mipaffine.jobs.resampling.stretch import Stretch
from mipaffine.jobs.resampling.time_axis import NewStep, retimed, with_new_step
from mipaffine.jobs.transforms.building import Cargo, build_chain
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.transforms.grids import OutputGrid
from mipaffine.jobs.transforms.placement import PlacedChain, place
from mipaffine.jobs.transforms.reading import TransformLike, listed_steps
from mipaffine.sampling.engine import choose_engine, thread_count
from mipaffine.sampling.kernels import LABEL, LINEAR, NEAREST, Kernel, kernel_named
from mipaffine.sampling.lattice import VoxelMap
from mipaffine.sampling.sampler import Sampler

if TYPE_CHECKING:
    from mipaffine.voi.model import Voi


@record
class ResamplingPlan:
    result: Image
    """Its voxels are computed as they are read."""
    chain: Chain
    job: VolumeJob | None
    """What gives the same voxels block by block; None once they are changed after sampling."""
    holds_directions: bool = False
    mixes_volumes: bool = False
    stretches: Sequence[Stretch] = ()
    """By which the `job`'s voxels are modulated, if they are."""
    data: str | None = None
    """What the caller says that the voxels hold."""

    def then(self, change: Callable[[Image], Image], *, changes_voxels: bool) -> ResamplingPlan:
        """With one more thing done to the sampled image. `change` sees the whole stream of its volumes."""
        return replace(self, result=change(self.result), job=None if changes_voxels else self.job)


def plan_resampling(
    image: Image,
    chain: Chain,
    options: ResampleOptions,
    file_format: ImageFormat | None = None,
    scores: Array | None = None,
    in_parts: Callable[[ResamplingPlan], Regions | None] | None = None,
) -> ResamplingPlan:
    """Check everything that can be checked from headers.

    `scores` are as in `Argmax`. `in_parts` gives a way to read a result that is too large to sample at once.
    With a `file_format` the result is only written, so its volumes may be the input's own. Without, they are new.
    """
    output_format = file_format or NIFTI[0]
    _report_other_frame(chain)
    components = components_of(image, options.directions)
    step = None
    if options.voxels.header_only:
        plan = _with_moved_header(image, chain, options.grid.orientation)
    else:
        grid = options.grid
        if grid.crops_to_result:
            grid = replace(grid, crop=_uncropped(image, chain, options, output_format, scores, in_parts))
        placed = place(chain, image.grid, grid, options.input.points_space, upright=not output_format.holds_oblique)
        placed.report_cut_off(image.name, grid)
        plan, step = _sampled(image, placed, options, output_format, holds_directions=components is not None)

    plan = replace(plan, data=options.directions.data)
    if file_format and not (components or step or options.voxels.given("modulate", "argmax")):
        plan = _without_needless_copy(plan)
    if options.voxels.argmax and plan.job:
        argmax = Argmax(plan.job, label_type(image, options.voxels.fill, options.voxels.dtype), scores)
        plan = replace(plan.then(argmax, changes_voxels=True), mixes_volumes=True)
        return _after_sampling(plan, None, None, options.run.progress)
    if options.voxels.modulate and plan.job:
        source = plan.job.image.grid
        stretches = [Stretch.of(matrix, source, plan.result.grid) for matrix in plan.chain.nearest_matrices]
        plan = replace(plan, result=Modulation(plan.job, stretches)(plan.result), stretches=stretches)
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


def _uncropped(
    image: Image,
    chain: Chain,
    options: ResampleOptions,
    output_format: ImageFormat,
    scores: Array | None,
    in_parts: Callable[[ResamplingPlan], Regions | None] | None,
) -> Image:
    """The whole result, as the mask of its own box. It is sampled once for that, and its warnings can wait."""
    grid = replace(options.grid, crop=None, margin=None, size=(0,))
    with collecting_warnings():
        plan = plan_resampling(
            image, chain, options._replace(grid=grid, run=replace(options.run, progress=None)), output_format, scores
        )
    if plan.result.grid == image.grid and not chain.moves and not options.voxels.given("dtype", "argmax"):
        return image

    def volumes() -> Iterator[Array]:
        stream = plan.result.volumes()
        while True:
            with collecting_warnings():
                volume = next(stream, None)
            if volume is None:
                return
            yield volume

    regions = in_parts(plan) if in_parts else None
    return replace(plan.result.with_voxels(volumes), name=f"the result of {image.name}", regions=regions)


def _sampled(
    image: Image, placed: PlacedChain, options: ResampleOptions, output_format: ImageFormat, *, holds_directions: bool
) -> tuple[ResamplingPlan, NewStep | None]:
    _check_matrices(image, placed.chain)
    sampler = _sampler(image, placed.chain.linear.settings, options)
    voxel_maps = placed.voxel_maps(sampler.border == "mipav")
    _check_kernels(image, sampler.kernel, voxel_maps, placed.target.shape)
    output_type = _output_type(image, placed.chain, sampler.kernel, options, holds_directions)
    job = _watchful(VolumeJob(image, placed.target.shape, voxel_maps, sampler, output_type), placed.chain, options)
    may_be_float = options.voxels.dtype is None and output_type.dtype.kind in "iu" and output_format is not PNG
    if sampler.kernel.has_area and may_be_float and job.blends() and needs_fractions(image):
        output_type = choose_output_type(image, sampler.kernel, np.dtype(np.float32), options.voxels.fill)
    step = NewStep.asked_for(options.time, sampler.kernel, sampler.clip, output_type.dtype)
    if step:
        output_type = OutputType(step.working_type, output_type.scaling, output_type.fill.astype(step.working_type))
    job = replace(job, output_type=output_type)
    reference = placed.chain.images.reference
    blends = not sampler.kernel.copies
    result = results.resampled(
        image, reference, job.volumes, placed.target, output_type.dtype, output_type.scaling, blends=blends
    )
    if placed.only_reorders and not image.uneven:
        result = results.with_acquisition_axes(result, image, placed.output.indexing)
    return ResamplingPlan(result, placed.chain, job), step


def _without_needless_copy(plan: ResamplingPlan) -> ResamplingPlan:
    """In a plain conversion, the volumes go from the reader to the writer."""
    job = plan.job
    assert job
    image = job.image
    keeps_numbers = job.output_type.dtype == image.dtype and not job.rescales and not job.sampler.kernel.votes
    is_still = all(not each.route and np.array_equal(each.pull, np.eye(4)) for each in job.voxel_maps)
    if not (keeps_numbers and is_still and job.shape == image.grid.shape) or image.uneven:
        return plan

    return plan.then(partial(replace, volumes=_read_meanwhile(image)), changes_voxels=False)


def _read_meanwhile(image: Image) -> Volumes:
    """Each volume or slab is read while the last is written."""
    if isinstance(image.volumes, InSlabs):
        return replace(image.volumes, slabs=lambda: read_ahead(image.in_file_order()))
    if image.volume_count == 1:
        return image.volumes
    return lambda: read_ahead(image.volumes())


def _output_type(
    image: Image, chain: Chain, kernel: Kernel, options: ResampleOptions, holds_directions: bool
) -> OutputType:
    voxels = options.voxels
    if voxels.argmax:
        return score_type(image, chain, options)
    if not voxels.modulate:
        return choose_output_type(image, kernel, voxels.dtype, voxels.fill)
    holds_labels = kernel.votes or _holds_labels(image, options)
    dtype = modulated_type(image, voxels.dtype, holds_labels=holds_labels, holds_directions=holds_directions)
    return choose_output_type(image, kernel, dtype, voxels.fill, unscaled=True)


def _watchful(job: VolumeJob, chain: Chain, options: ResampleOptions) -> VolumeJob:
    """Where the options do not say what the voxels hold, the job warns of a label map or an FOD."""
    if options.directions.data or options.voxels.argmax:
        return job
    image = job.image
    could_be_harmonics = image.volume_count in HARMONIC_COUNTS and image.dtype.kind in "if" and not image.gradients
    return replace(
        job,
        watches_for_labels=options.voxels.interp is None or job.sampler.kernel.has_area,
        watches_for_harmonics=could_be_harmonics and len(job.voxel_maps) == 1 and turns_the_world(chain),
    )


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
    def volumes() -> Iterator[Array]:
        return reporting(image.volumes(), image.volume_count, progress)

    def slabs() -> Iterator[Array]:
        yield from image.in_file_order()
        progress(1, 1)

    return replace(image, volumes=InSlabs(volumes, slabs) if isinstance(image.volumes, InSlabs) else volumes)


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


def _check_kernels(image: Image, kernel: Kernel, voxel_maps: list[VoxelMap], shape: Shape3) -> None:
    if not kernel.per_axis:
        return
    if len(kernel.per_axis) < 3 and image.grid.shape[2] > 1:
        raise OptionError(
            f"{image.name}: {option('interp')} takes one kernel or three for a volume; got {kernel.name}."
        )
    if any(each.squared_up(shape) is None for each in voxel_maps):
        raise OptionError(
            f"{image.name}: a kernel for each axis needs the output's axes to be parallel to the input's, and here a "
            f"rotation, a shear or a warp lies between them. Give one kernel, such as {option('interp', 'linear')}."
        )


def _holds_labels(image: Image, options: ResampleOptions) -> bool:
    data = options.directions.data
    return data == "label" if data else image.is_labels and image.dtype.kind != "c" and not options.voxels.argmax


def _sampler(image: Image, settings: MtxSettings | None, options: ResampleOptions) -> Sampler:
    """What the options leave open comes from a .mtx's settings, and from what the image holds."""
    voxels = options.voxels
    is_labels = _holds_labels(image, options)
    kernel = kernel_named(settings.interp) if settings else LINEAR
    if is_labels and kernel is not NEAREST:
        kernel = LABEL
    if voxels.interp:
        kernel = voxels.interp.on_labels() if is_labels else voxels.interp
    clip = settings.clip if settings else True
    return Sampler(
        kernel=kernel,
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
