"""One resampling from file to file: all its checks first, and then all its outputs together."""

from collections.abc import Callable, Mapping
from pathlib import Path

from mipaffine.formats.atomic import together
from mipaffine.formats.images.registry import ImageLike
from mipaffine.jobs.files.companions import Companions
from mipaffine.jobs.files.gradients import report, with_gradients
from mipaffine.jobs.files.outputs import output_at
from mipaffine.jobs.files.preview import previewing
from mipaffine.jobs.options import CompanionOptions, GradientOptions, OutputOptions, ResampleOptions
from mipaffine.jobs.pictures.view import check_picture
from mipaffine.jobs.resampling.plan import chain_for_image, plan_resampling
from mipaffine.jobs.transforms.placement import open_inputs
from mipaffine.jobs.transforms.reading import TransformLike


def prepare(
    image: ImageLike, output: Path, transform: TransformLike, keywords: Mapping[str, object]
) -> Callable[[], list[Path]]:
    """Refuse whatever can be refused before any work, and return what does it."""
    options = ResampleOptions.from_keywords(keywords)
    writing = OutputOptions.from_keywords(keywords)
    force = writing.force
    target = output_at(output, writing)
    source, images = open_inputs(image, options)
    target.check(force=force)
    companions = Companions.read(
        source, CompanionOptions.from_keywords(keywords), options.input.points_space, images.mipav_flip
    )
    chain = chain_for_image(source, images, transform, options.transform, companions.vois)
    plan = plan_resampling(source, chain, options, target.format)
    stem = output.with_name(target.stem)
    gradients = GradientOptions.from_keywords(keywords)
    plan, write_tables, notes = with_gradients(source, plan, output, stem, gradients, force=force)
    written, write_image = target.prepare(source, plan, options.run)
    vois = companions.writers(stem, plan.chain, written, force=force)
    if writing.preview:
        check_picture(writing.preview, force=force)

    def write() -> list[Path]:
        with previewing(writing.preview, source, output, plan, companions.vois, force=force), together():
            write_image()
            write_tables()
            for write_voi in vois.values():
                write_voi()
        report(notes)
        return list(vois)

    return write
