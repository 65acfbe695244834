"""One resampling from file to file: all its checks first, and then all its outputs together."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from mipaffine.formats.atomic import together
from mipaffine.formats.images.registry import ImageLike
from mipaffine.jobs.files.account import Account
from mipaffine.jobs.files.companions import Companions
from mipaffine.jobs.files.gradients import moved_tables
from mipaffine.jobs.files.outputs import output_at
from mipaffine.jobs.files.preview import previewing
from mipaffine.jobs.options import CompanionOptions, GradientOptions, OutputOptions, ResampleOptions
from mipaffine.jobs.pictures.view import check_picture
from mipaffine.jobs.resampling.plan import chain_for_image, plan_resampling
from mipaffine.jobs.transforms.placement import open_inputs
from mipaffine.jobs.transforms.reading import TransformLike


@dataclass(frozen=True)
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
    companions = Companions.read(
        source, CompanionOptions.from_keywords(keywords), options.input.points_space, images.mipav_flip
    )
    chain = chain_for_image(source, images, transform, options.transform, companions.vois)
    plan = plan_resampling(source, chain, options, target.format)
    tables = moved_tables(source, plan, target, GradientOptions.from_keywords(keywords), account)
    plan = plan.then(tables.put_into, changes_voxels=False)
    written, write_image = target.prepare(source, plan, options.run)
    vois = companions.writers(target.stem, plan.chain, written, force=force)
    if writing.preview:
        check_picture(writing.preview, force=force)

    def write() -> list[Path]:
        with together(), previewing(writing.preview, source, output, plan, companions.vois, force=force):
            write_image()
            tables.write(force=force)
            for write_voi in vois.values():
                write_voi()
        tables.report()
        return list(vois)

    return Job(account.with_tables(tables.claimed), write)
