"""One resampling from file to file: all its checks first, and then all its outputs together.

The code for VOIs and pictures is imported only by a job that has them, since it would take as long as a small job.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

from mipaffine._support.records import record
from mipaffine.formats.atomic import together
from mipaffine.formats.images.registry import ImageLike
from mipaffine.formats.warps.field_memory import fields_within
from mipaffine.jobs.files.account import Account
from mipaffine.jobs.files.budget import memory_for_fields, uncropped_regions
from mipaffine.jobs.files.gradients import moved_tables
from mipaffine.jobs.files.outputs import output_at
from mipaffine.jobs.options import CompanionOptions, GradientOptions, OutputOptions, ResampleOptions
from mipaffine.jobs.resampling.plan import chain_for_image, plan_resampling
from mipaffine.jobs.transforms.placement import open_inputs
from mipaffine.jobs.transforms.reading import TransformLike


@record
class Job:
    account: Account
    write: Callable[[], list[Path]]
    """Does the work, and returns the files of the moved VOIs."""

    def __call__(self) -> list[Path]:
        return self.write()


def prepare(image: ImageLike, output: Path, transform: TransformLike, keywords: Mapping[str, object]) -> Job:
    """Refuse whatever can be refused before any work, and return what does it."""
    options = ResampleOptions.from_keywords(keywords)
    writing = OutputOptions.from_keywords(keywords)
    force = writing.force
    target = output_at(output, writing)
    source, images = open_inputs(image, options)
    account = Account.by_names(source.path, output, transform, keywords).with_series(source, images)
    account.check()  # first, lest a refusal advise `force`
    target.check(force=force)
    companions = None
    moving_too = CompanionOptions.from_keywords(keywords)
    if moving_too.voi:
        from mipaffine.jobs.files.companions import Companions

        companions = Companions.read(source, moving_too, options.input.points_space, images.mipav_flip)
    vois = companions.vois if companions else []
    with fields_within(memory_for_fields(source, writing, target.format)):
        chain = chain_for_image(source, images, transform, options.transform, vois)
    in_parts = partial(uncropped_regions, source, writing, options.run, target.format)
    plan = plan_resampling(source, chain, options, target.format, in_parts=in_parts)
    tables = moved_tables(source, plan, target, GradientOptions.from_keywords(keywords), account)
    plan = plan.then(tables.put_into, changes_voxels=False)
    written, write_image = target.prepare(source, plan, options.run)
    voi_writers = companions.writers(target.stem, plan.chain, written, force=force) if companions else {}
    preview: AbstractContextManager[None] = nullcontext()
    if writing.preview:
        from mipaffine.jobs.files.preview import prepare_preview

        preview = prepare_preview(writing.preview, source, output, plan, vois, force=force)

    def write() -> list[Path]:
        with together(), preview:
            write_image()
            tables.write(force=force)
            for write_voi in voi_writers.values():
                write_voi()
        tables.report()
        return list(voi_writers)

    return Job(account.with_tables(tables.claimed), write)
