"""`mipaffine matrix`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mipaffine._support.choices import LandmarkModel, PointSpace
from mipaffine.cli import flags
from mipaffine.cli.printing import print_facts
from mipaffine.cli.sections import WithSections
from mipaffine.formats.transforms import WRITTEN
from mipaffine.jobs.options import TransformOptions

if TYPE_CHECKING:
    from collections.abc import Iterable

    from mipaffine.geometry.any_transform import TransformLike
    from mipaffine.jobs.transforms.chain import Chain

images = flags.stacked(
    click.option("--moving", type=flags.FILE, metavar="IMG", help="The image that the whole transform starts from."),
    click.option(
        "--reference", "--like", type=flags.FILE, metavar="IMG", help="The image that the whole transform leads to."
    ),
)
to = click.option(
    "--to",
    type=flags.one_of(*WRITTEN),
    metavar="FORMAT",
    help=f"{', '.join(WRITTEN)}. ANTs is itk.  [default: by OUT's extension]",
)
result = flags.stacked(
    click.option("-o", "--output", type=flags.FILE, metavar="OUT", help="Write the result instead of showing it."),
    to,
    flags.as_json,
    flags.named("force"),
)


@click.group(cls=WithSections)
def matrix() -> None:
    """Show, convert, combine and compare transforms.

    \b
    Example:
      mipaffine matrix convert fsl:flirt.mat ants.mat --to itk --moving t2.nii.gz --reference t1.nii.gz
    """


@matrix.command(short_help="Print a transform and its parameters.")
@click.argument("files", metavar="[FILE]...", nargs=-1)
@flags.transform()
@images
@flags.as_json
def show(files: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Print a transform in world RAS mm, with its translate, rotate, skew and zoom about the origin.

    \b
    Example:
      mipaffine matrix show 0GenericAffine.mat
    """
    _deliver(_chain(**_with_files(files, options)), None, None, as_json, False)


@matrix.command(short_help="Write a transform in another format.")
@click.argument("first", metavar="[IN]")
@click.argument("second", metavar="OUT", required=False)
@flags.transform()
@images
@to
@flags.named("force")
def convert(first: str, second: str | None, to: str | None, force: bool, **options: Any) -> None:
    """Write a transform in another package's format. To compose several, give each with -t in place of IN.

    \b
    Examples:
      mipaffine matrix convert 0GenericAffine.mat flirt.mat --to fsl --moving t2.nii.gz --reference t1.nii.gz
      mipaffine matrix convert both.lta -t first.tfm -t inv:second.xfm --moving a.nii --reference c.nii
    """
    files = () if second is None else (first,)
    output = first if second is None else second
    _deliver(_chain(**_with_files(files, options)), Path(output), to, False, force)


@matrix.command(short_help="Invert a transform.")
@click.argument("file", metavar="IN")
@click.argument("output", metavar="[OUT]", type=flags.FILE, required=False)
@images
@flags.named("mipav_flip")
@to
@flags.as_json
@flags.named("force")
def invert(file: str, output: Path | None, to: str | None, as_json: bool, force: bool, **options: Any) -> None:
    """Write the inverse of IN to OUT, or show it. --moving and --reference are those of IN, not of its inverse.

    \b
    Example:
      mipaffine matrix invert fsl:flirt.mat inverse.mat --to fsl --moving t2.nii.gz --reference t1.nii.gz
    """
    _deliver(_chain(file, **options).inv(), output, to, as_json, force)


@matrix.command(short_help="Keep the nearest rigid part.")
@flags.transform()
@images
@result
def rigid(output: Path | None, to: str | None, as_json: bool, force: bool, **options: Any) -> None:
    """The rigid motion nearest to a transform. Both move the centre of --moving (or else the origin) alike.

    \b
    Example:
      mipaffine matrix rigid -t affine.tfm --moving head.nii.gz -o rigid.tfm
    """
    from mipaffine.geometry.algebra import nearest_rigid

    given = _chain(**options)
    _deliver(
        given.with_matrices(nearest_rigid(m, given.moving_center) for m in given.matrices), output, to, as_json, force
    )


@matrix.command(short_help="Raise a transform to a power.", context_settings={"ignore_unknown_options": True})
@click.argument("exponent", type=float)
@flags.transform()
@images
@result
def power(exponent: float, output: Path | None, to: str | None, as_json: bool, force: bool, **options: Any) -> None:
    """A transform applied EXPONENT times. 0.5 takes the moving image to the halfway space, and -0.5 the reference.

    \b
    Example:
      mipaffine matrix power 0.5 -t visit1_to_visit2.tfm -o halfway.tfm
    """
    from mipaffine.geometry.algebra import transform_power

    given = _chain(**options)
    _deliver(given.with_matrices(transform_power(m, exponent) for m in given.matrices), output, to, as_json, force)


@matrix.command(short_help="Average transforms.")
@click.argument("files", metavar="[inv:][FORMAT:]FILE...", nargs=-1, required=True)
@images
@flags.named("mipav_flip")
@result
def mean(
    files: tuple[str, ...], output: Path | None, to: str | None, as_json: bool, force: bool, **options: Any
) -> None:
    """The log-Euclidean mean of all the matrices in the files.

    \b
    Example:
      mipaffine matrix mean a.tfm b.tfm c.tfm -o mean.tfm
    """
    from mipaffine.geometry.algebra import mean_transform

    given = [_chain(file, **options) for file in files]
    average = mean_transform(m for part in given for m in part.matrices)
    _deliver(given[0].with_matrices([average]), output, to, as_json, force)


@matrix.command(short_help="Measure how far two transforms differ.")
@click.argument("files", metavar="FIRST SECOND", nargs=2)
@images
@click.option("--mask", type=flags.FILE, metavar="IMG", help="Measure over these nonzero voxels, in the moving space.")
@flags.named("mipav_flip")
@flags.as_json
def compare(files: tuple[str, str], mask: Path | None, as_json: bool, **options: Any) -> None:
    """The RMS and the largest distance between where two transforms put the voxels of --moving or --mask.

    \b
    Example:
      mipaffine matrix compare fsl:flirt.mat 0GenericAffine.mat --moving t2.nii.gz --reference t1.nii.gz
    """
    from mipaffine.jobs.transforms.compare import compare_transforms
    from mipaffine.warps.warp import Warp

    if not (mask or options["moving"]):
        raise click.ClickException("a displacement depends on where it is measured. Give --moving or --mask.")
    first, second = (_chain(file, **options) for file in files)
    pairs: Iterable[tuple[TransformLike, TransformLike]]
    if first.has_warp or second.has_warp:
        pairs = [(Warp(first.steps, first.name), Warp(second.steps, second.name))]
    else:
        pairs = first.matrices.paired(second.matrices)
    gaps = [compare_transforms(one, other, first.images.moving, mask=mask) for one, other in pairs]
    print_facts([{"rms_mm": gap.rms, "largest_mm": gap.largest} for gap in gaps], as_json)


@matrix.command(short_help="Fit a transform to paired landmarks.")
@click.argument("files", metavar="MOVING_POINTS REFERENCE_POINTS", type=flags.FILE, nargs=2)
@flags.word("--model", LandmarkModel, "A similarity is a rigid motion with one zoom.")
@click.option("--allow-mirror", is_flag=True, help="Let the result mirror.")
@flags.named("points_space")
@images
@flags.named("mipav_flip")
@result
def fit(
    files: tuple[Path, Path],
    model: LandmarkModel,
    allow_mirror: bool,
    points_space: PointSpace | None,
    output: Path | None,
    to: str | None,
    as_json: bool,
    force: bool,
    **options: Any,
) -> None:
    """The least-squares transform from one file's points to the other's, paired by order, and its residuals.

    \b
    Example:
      mipaffine matrix fit moving.fcsv reference.fcsv --model similarity -o fit.tfm
    """
    from dataclasses import replace

    from mipaffine.geometry.landmarks import fit_landmarks
    from mipaffine.jobs.files.info_matrices import describe_matrices
    from mipaffine.jobs.transforms.io import save_chain
    from mipaffine.jobs.vois.io import load_landmarks

    given = _chain(None, **options)
    found = fit_landmarks(*load_landmarks(files, given.images, points_space), model, allow_mirror=allow_mirror)
    given = replace(given, is_blank=False).with_matrices([found.matrix.to_3d()])
    if output:
        save_chain(given, output, to, force=force)
    print_facts(
        [describe_matrices(given)[0] | {"residuals_mm": found.residuals.tolist(), "rms_mm": found.rms}], as_json
    )


@matrix.command(short_help="Tabulate a series' head motion.")
@flags.transform()
@images
@click.option(
    "--radius",
    type=float,
    default=50.0,
    show_default=True,
    metavar="MM",
    help="The head's radius, for framewise displacement.",
)
@click.option("-o", "--output", type=flags.FILE, metavar="OUT", help="Write the table instead of printing it.")
@click.option("--plot", type=flags.FILE, metavar="OUT.png", help="Draw it too.")
@flags.named("force")
def motion(radius: float, output: Path | None, plot: Path | None, force: bool, **options: Any) -> None:
    """Each volume's translation (mm), rotation (radians) and framewise displacement (mm), as TSV.

    The parameters are about the centre of --moving, or else about the origin. They follow world RAS, with
    right-handed angles. MCFLIRT's and fMRIPrep's follow the voxel axes, so signs can differ: on an LAS image,
    trans_x and rot_x are opposite to theirs. Their translations are those of the centre of mass.

    \b
    Example:
      mipaffine matrix motion -t fsl:bold_mcf.mat --moving bold.nii.gz --reference bold.nii.gz -o motion.tsv
    """
    from mipaffine.formats.atomic import write_text
    from mipaffine.geometry.motion import motion_parameters
    from mipaffine.jobs.pictures import view as pictures
    from mipaffine.jobs.transforms.io import protect_input

    given = _chain(**options)
    table = motion_parameters(given.matrices, given.moving_center, radius)
    for path in filter(None, (output, plot)):
        protect_input(given, path)
    if plot:
        pictures.check_picture(plot, force=force)
    if output:
        write_text(output, table.to_tsv(), force=force)
    else:
        click.echo(table.to_tsv(), nl=False)
    if plot:
        pictures.save_picture(pictures.plot_motion(table), plot, force=force)


def _with_files(files: tuple[str, ...], options: dict[str, Any]) -> dict[str, Any]:
    if files and options["transform"]:
        raise click.UsageError(f"{files[0]} and -t both name transforms, so their order is unclear. Use one way.")
    return options | {"transform": files or options["transform"]}


def _chain(
    transform: str | tuple[str, ...] | None, moving: Path | None, reference: Path | None, **options: Any
) -> Chain:
    from mipaffine.jobs.transforms.io import chain_between

    return chain_between(transform, moving, reference, TransformOptions.from_keywords(options))


def _deliver(chain: Chain, output: Path | None, to: str | None, as_json: bool, force: bool) -> None:
    from mipaffine.jobs.files.info_matrices import describe_matrices
    from mipaffine.jobs.transforms.io import save_chain

    if output:
        save_chain(chain, output, to, force=force)
    if as_json or not output:
        print_facts(describe_matrices(chain), as_json)
