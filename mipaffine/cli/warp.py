"""`mipaffine warp`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mipaffine.cli import flags
from mipaffine.cli.sections import WithSections
from mipaffine.formats.warps import WRITTEN
from mipaffine.jobs.options import TransformOptions

if TYPE_CHECKING:
    from mipaffine.jobs.transforms.chain import Chain

on_a_grid = flags.stacked(
    click.argument("output", metavar="OUT", type=flags.FILE),
    flags.transform(),
    click.option("--like", "--reference", type=flags.FILE, metavar="REF", help="The image whose grid OUT gets."),
    click.option("--moving", "--image", type=flags.FILE, metavar="IMG", help="The image that the transform moves."),
    flags.named("force"),
)


@click.group(cls=WithSections)
def warp() -> None:
    """Compose and convert nonlinear warps, and map their Jacobian determinants. `resample -t` applies them.

    \b
    Example:
      mipaffine warp convert field.nii.gz -t 0GenericAffine.mat -t 1Warp.nii.gz --like mni.nii.gz --to mrtrix
    """


@warp.command(short_help="Write a chain as one dense field.")
@on_a_grid
@click.option("--to", required=True, type=flags.one_of(*WRITTEN), help="The package whose field to write.")
def convert(output: Path, transform: tuple[str, ...], like: Path, moving: Path, to: str, **options: Any) -> None:
    """Write a chain of matrices and warps as one dense field, on the grid of REF. FSL's formats need --moving.

    \b
    Example:
      mipaffine warp convert fnirt.nii.gz -t Composite.h5 --moving t1.nii.gz --like mni.nii.gz --to fsl
    """
    from mipaffine.jobs.transforms.fields import save_field

    save_field(_chain(transform, moving, like, options), output, to, force=options["force"])


@warp.command(short_help="Write a chain's Jacobian determinant.")
@on_a_grid
@click.option("--log", is_flag=True, help="Write its natural logarithm.")
def jacobian(output: Path, transform: tuple[str, ...], like: Path, moving: Path, log: bool, **options: Any) -> None:
    """Write the Jacobian determinant of the whole chain on the grid of REF, and report folds.

    It is above 1 where the moving image is the larger.

    \b
    Example:
      mipaffine warp jacobian jacobian.nii.gz -t 1Warp.nii.gz --like mni.nii.gz --log
    """
    from mipaffine.jobs.transforms.fields import save_jacobian

    save_jacobian(_chain(transform, moving, like, options), output, log=log, force=options["force"])


def _chain(transform: tuple[str, ...], moving: Path, like: Path, keywords: dict[str, object]) -> Chain:
    from mipaffine.jobs.transforms.fields import chain_for_field

    return chain_for_field(transform, moving, like, TransformOptions.from_keywords(keywords))
