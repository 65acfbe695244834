"""The picture of `resample --preview`."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mipaffine.errors import MipaffineError, TooLargeError, collecting_warnings, warn
from mipaffine.formats.atomic import staged_as
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import open_image
from mipaffine.jobs.pictures.view import check_picture, save_picture
from mipaffine.jobs.resampling.plan import ResamplingPlan
from mipaffine.jobs.vois.move import move
from mipaffine.voi.model import Voi

if TYPE_CHECKING:
    from mipaffine.jobs.pictures.rows import PictureRow

_drawing = threading.Lock()  # a batch runs on threads, and Matplotlib does not


def prepare_preview(
    picture: Path, source: Image, output: Path, plan: ResamplingPlan, vois: Sequence[Voi], *, force: bool
) -> AbstractContextManager[None]:
    """Refuse a bad name now, and give the context in which the output is to be written."""
    check_picture(picture, force=force)
    return _previewing(picture, source, output, plan, vois, force=force)


@contextmanager
def _previewing(
    picture: Path, source: Image, output: Path, plan: ResamplingPlan, vois: Sequence[Voi], *, force: bool
) -> Iterator[None]:
    """Look at the input, let the caller write the output, and then look at that file before it gets its name."""
    from mipaffine.jobs.pictures.figures import draw_rows
    from mipaffine.jobs.pictures.rows import rows_for

    rows = rows_for(source, f"before: {Path(source.name).name}", vois)
    yield
    with collecting_warnings():  # they were given for the input
        result = open_image(staged_as(output))
    title = f"after: {output.name}"
    moved = move(vois, plan.chain, result) if vois else []
    try:
        rows += _rows_after(source, result, title, moved, plan.chain.images.reference)
    except TooLargeError:  # a volume that took hours by blocks is not given up for its picture
        warn(f"the preview leaves out {output}, which is too large to draw.")
    with _drawing:
        save_picture(draw_rows(rows), picture, force=force)


def _rows_after(
    source: Image, result: Image, title: str, vois: Sequence[Voi], reference: Image | None
) -> "list[PictureRow]":
    from mipaffine.jobs.pictures.rows import rows_for

    try:
        return rows_for(result, title, vois, reference, made_from=source)
    except MipaffineError as error:  # resampling needs only the reference's header
        rows = rows_for(result, title, vois, made_from=source)
        warn(f"the preview leaves out the reference. {error}")
        return rows
