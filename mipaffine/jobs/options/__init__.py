"""The options of resampling, in the small groups that its stages take.

Each has its one home here: the command's flags, a manifest's columns and Python's keywords all pass through these
fields. Nothing heavy is imported, since --help reads them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self, TypeAlias, get_args

from mipaffine._support.choices import (
    Border,
    Center,
    Convention,
    DataKind,
    EngineName,
    OutputKind,
    ParameterSpace,
    PointSpace,
    Strain,
    TimeKernel,
)
from mipaffine._support.flags import OptionGroup, flag
from mipaffine._support.records import record
from mipaffine.errors import OptionError, option
from mipaffine.jobs.options import checks
from mipaffine.jobs.options.checks import NONZERO, Fill, Numbers
from mipaffine.sampling.kernels import CHOICES, Kernel

if TYPE_CHECKING:
    from mipaffine._support.cluster import Scheduler
    from mipaffine._support.types import DType, GridLike
    from mipaffine.formats.images.registry import ImageLike
    from mipaffine.formats.vois.registry import RegionLike

Progress: TypeAlias = Callable[[int, int], object]

TRANSFORM = "Transform"
GRID = "Output grid"
VALUES = "Values"
FILES = "Files"
DIRECTIONS = "Diffusion, tensors and vectors"
TIME = "Time"
RUNNING = "Running"
MIPAV = "MIPAV and PROJ"
SECTIONS = (TRANSFORM, GRID, VALUES, FILES, DIRECTIONS, TIME, RUNNING, MIPAV)
"""The headings of the command's help, the common ones first."""

CONFORMED_ORIENTATION = "RAS"
CONFORMED_SPACING = 1
CONFORMED_SIZE = 256


@record
class InputOptions(OptionGroup):
    """What to read."""

    series: str | None = flag(
        "text", FILES, "Which series of a DICOM folder; `info` lists them.", "NUMBER|UID|DESCRIPTION", check=checks.text
    )
    points_space: PointSpace | None = flag(
        "word", FILES, "The space of points in a file that declares none.", words=get_args(PointSpace)
    )


@record
class TransformOptions(OptionGroup):
    """What acts after a chain's files."""

    between: tuple[ImageLike, ImageLike] | None = flag(
        "pair",
        TRANSFORM,
        "The two images that were registered, if the input or the output lies on another grid.",
        "MOVING FIXED",
        check=checks.pair,
    )
    translate: Numbers | None = flag(
        "numbers",
        TRANSFORM,
        "Shift right, forward and up, in mm. Two values in 2D.",
        "X,Y,Z",
        counts=(3, 2),
        check=checks.numbers,
    )
    rotate: Numbers | None = flag(
        "numbers", TRANSFORM, "Degrees about each axis. One angle in 2D.", "X,Y,Z", counts=(3, 1), check=checks.numbers
    )
    skew: Numbers | None = flag(
        "numbers", MIPAV, "Shear, by MIPAV's skew factors.", "X,Y,Z", counts=(3, 2), check=checks.numbers
    )
    zoom: Numbers | None = flag(
        "numbers",
        TRANSFORM,
        "Scale by these factors, or by one for all axes. A negative one mirrors.",
        "X,Y,Z",
        counts=(3, 2, 1),
        check=checks.numbers,
    )
    center: Center | Literal["voi"] | Numbers = flag(
        "numbers",
        TRANSFORM,
        "The point that rotate, skew and zoom leave in place.",
        "X,Y,Z",
        counts=(3, 2),
        words=checks.CENTERS,
        default="image",
        check=checks.center,
    )
    space: ParameterSpace = flag(
        "word",
        MIPAV,
        "The axes of translate, rotate, skew and zoom: RAS, or the image's own as in MIPAV.",
        words=get_args(ParameterSpace),
        default="world",
    )
    proj: str | None = flag("text", MIPAV, "PROJ's affine, in mm and seconds. It acts last.", "STRING")
    mipav_flip: bool = flag(
        "switch",
        MIPAV,
        "For files from a MIPAV whose preference FlipNIFTIRead is off, which keeps NIfTI's y axis as stored.",
        default=True,
    )

    @property
    def parameters(self) -> dict[str, Numbers]:
        """Those of the four that were given."""
        return {name: getattr(self, name) for name in self.given("translate", "rotate", "skew", "zoom")}


@record
class GridOptions(OptionGroup):
    """Where the output's voxels lie."""

    like: ImageLike | GridLike | None = flag(
        "file", GRID, "The reference (fixed) image, whose grid the output gets.", "REF", check=checks.as_given
    )
    spacing: Numbers | None = flag(
        "numbers",
        GRID,
        "New voxel size in mm; one value for all. 0 keeps an axis as it is.",
        "X,Y,Z",
        counts=(3, 2, 1),
        check=checks.lengths,
    )
    shape: Numbers | None = flag(
        "numbers",
        GRID,
        "New voxel counts for the same field of view, which stretches the voxels.",
        "X,Y,Z",
        counts=(3, 2, 1),
        check=checks.counts,
    )
    crop: RegionLike | None = flag(
        "file",
        GRID,
        "Keep the box of a mask or a VOI file, which lies in the output's world; or of the result's nonzero voxels.",
        "MASK|nonzero",
        words=(NONZERO,),
        check=checks.region,
    )
    margin: Numbers | None = flag(
        "numbers",
        GRID,
        "Add this much on each side, in whole voxels. Past the image it is filled, so by itself it pads.",
        "MM",
        counts=(3, 2, 1),
        check=checks.lengths,
    )
    size: Numbers | None = flag(
        "numbers",
        GRID,
        "Crop or pad to these voxel counts about the middle, changing no value. 0 keeps an axis.",
        "X,Y,Z",
        counts=(3, 2, 1),
        check=checks.counts,
    )
    conform: bool = flag(
        "switch",
        GRID,
        f"Reorient first, so that --spacing and --size count along the output's axes. Unless they are given: "
        f"{CONFORMED_ORIENTATION}, {CONFORMED_SPACING} mm and {CONFORMED_SIZE} voxels.",
        default=False,
    )
    fit: bool = flag("switch", GRID, "Use the smallest grid that holds the whole result.", default=False)
    pad: bool | None = flag("switch", MIPAV, "Grow the grid to hold the result, as MIPAV does.", check=checks.pad)
    orientation: str | None = flag(
        "word", GRID, "Permute and flip the axes to these three letters, losslessly.", "RAS", check=checks.orientation
    )
    deoblique: bool = flag("switch", GRID, "Use an axis-aligned grid that holds the whole result.", default=False)

    def __post_init__(self) -> None:
        if self.conform and self.shape:
            raise OptionError(
                f"{option('conform', True)} keeps the voxel size that it is given, and {option('shape')} would change "
                f"it. Give the counts with {option('size')}."
            )
        boxes = self.given("fit") if self.conform else self.given("fit", "deoblique")
        rivals = self.given("like", "shape", "pad")
        if boxes and rivals:
            raise OptionError(
                f"{self.typed(boxes[0])} chooses the output's extent, and so does {self.typed(rivals[0])}. "
                "Keep one of them."
            )

    @property
    def crops_to_result(self) -> bool:
        return isinstance(self.crop, str) and self.crop == NONZERO


@record
class VoxelOptions(OptionGroup):
    """What values the output's voxels get."""

    interp: Kernel | None = flag(
        "word",
        VALUES,
        f"{', '.join(CHOICES)}. Use label for masks and label maps; nearest also blends nothing. From cubic to sinc "
        "they are sharper and slower. area is the mean over each output voxel, or the majority of labels. "
        "K,K,K gives a kernel to each of the input's axes.",
        "KERNEL",
        counts=(3, 2, 1),
        words=tuple(CHOICES),
        otherwise="linear",
        check=checks.kernel,
    )
    fill: Fill = flag(
        "amount",
        VALUES,
        "The value outside the input. For CT, min gives air.",
        "V|min|nan",
        default=0,
        check=checks.fill,
    )
    border: Border = flag(
        "word",
        MIPAV,
        "Where the input ends: at its outer voxels' edges, or where MIPAV ends it.",
        words=get_args(Border),
        default="voxel",
    )
    dtype: DType | None = flag(
        "word", VALUES, "The output's type, such as float32.", "T", otherwise="the input's", check=checks.dtype
    )
    antialias: bool = flag(
        "switch", VALUES, "Smooth first where the output is coarser; not for nearest or label.", default=False
    )
    clip: bool | None = flag("switch", VALUES, "Limit results to the input's range.", otherwise="clip")
    modulate: bool = flag(
        "switch", VALUES, "Multiply by the transform's Jacobian determinant, which keeps the integral.", default=False
    )
    argmax: bool = flag(
        "switch", VALUES, "The volumes are scores of classes: write the number of the largest, from 0.", default=False
    )
    header_only: bool = flag("switch", GRID, "Move the affine and leave the voxels.", default=False)


@record
class DirectionOptions(OptionGroup):
    """What the voxels hold."""

    data: DataKind | None = flag(
        "word",
        DIRECTIONS,
        "What a voxel holds. The last three are reoriented; an axis is a vector whose sign means nothing.",
        words=get_args(DataKind),
        otherwise="what the file declares, else scalar",
    )
    convention: Convention | None = flag(
        "word",
        DIRECTIONS,
        "The package that wrote those components, or their frame, where the file does not say.",
        words=get_args(Convention),
    )
    strain: Strain = flag(
        "word",
        DIRECTIONS,
        "Under shear, ppd follows the principal direction, and fs only rotates.",
        words=get_args(Strain),
        default="ppd",
    )


@record
class GradientOptions(OptionGroup):
    """A diffusion series' table."""

    bvec: Path | None = flag("file", DIRECTIONS, "FSL's gradient directions.", "FILE", otherwise="IN's stem + .bvec")
    bval: Path | None = flag("file", DIRECTIONS, "FSL's b-values.", "FILE", otherwise="IN's stem + .bval")
    grad: Path | None = flag("file", DIRECTIONS, "MRtrix's gradient table.", "FILE", otherwise="IN's stem + .b")
    gradients: bool = flag("switch", DIRECTIONS, "Leave the gradients behind.", default=True)


@record
class TimeOptions(OptionGroup):
    """Resampling along time."""

    tr: float | None = flag("number", TIME, "Resample along time onto this step.", "SECONDS", check=checks.seconds)
    time_interp: TimeKernel | None = flag(
        "word",
        TIME,
        "The kernel along time, for --tr.",
        words=get_args(TimeKernel),
        otherwise="the one most like --interp",
    )


@record
class RunOptions(OptionGroup):
    """How the work is done, which leaves the result as it is."""

    threads: int | None = flag(
        "count", RUNNING, "How many threads to use.", "N", otherwise="the usable cores", check=checks.count
    )
    engine: EngineName = flag(
        "word",
        RUNNING,
        "native is our C++, and scipy is slower. auto takes native if it is built.",
        words=get_args(EngineName),
        default="auto",
    )
    progress: Progress | None = None


@record
class CompanionOptions(OptionGroup):
    """VOIs that move with the image."""

    voi: tuple[Path, ...] = flag(
        "files",
        FILES,
        "Move these contours or points too. With out.nii, roi.xml becomes out_roi.xml.",
        "FILE",
        default=(),
        check=checks.paths,
    )
    reslice: bool = flag("switch", FILES, "Draw the moved contours anew in the output's slices.", default=False)


@record
class OutputOptions(OptionGroup):
    """How the result is written."""

    to: OutputKind | None = flag(
        "word", FILES, "Write a derived DICOM series into the folder OUT.", words=get_args(OutputKind)
    )
    preview: Path | None = flag("file", FILES, "Draw the image before and after, and over --like.", "OUT.png")
    levels: int | None = flag(
        "count", FILES, "Write an OME-Zarr pyramid of so many levels, each half the last.", "N", check=checks.count
    )
    memory: int | None = flag(
        "amount",
        RUNNING,
        "The most memory to use, such as 2GB. A .nii or .zarr that needs more is resampled in blocks.",
        "LIMIT",
        check=checks.memory,
    )
    scheduler: Scheduler | None = flag("text", RUNNING, "Run on this dask.distributed cluster.", "ADDRESS")
    force: bool = flag("switch", FILES, "Replace an existing output.", default=False)


class ResampleOptions(NamedTuple):
    """The groups that resampling in memory takes."""

    input: InputOptions
    transform: TransformOptions
    grid: GridOptions
    voxels: VoxelOptions
    directions: DirectionOptions
    time: TimeOptions
    run: RunOptions

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object]) -> Self:
        options = cls(
            InputOptions.from_keywords(keywords),
            TransformOptions.from_keywords(keywords),
            GridOptions.from_keywords(keywords),
            VoxelOptions.from_keywords(keywords),
            DirectionOptions.from_keywords(keywords),
            TimeOptions.from_keywords(keywords),
            RunOptions.from_keywords(keywords),
        )
        if options.voxels.header_only:
            options._refuse_new_voxels()
        if options.voxels.argmax:
            options._refuse_beside_argmax()
        return options

    def _refuse_beside_argmax(self) -> None:
        for group, name in ((self.voxels, "modulate"), (self.time, "tr")):
            if group.given(name):
                raise OptionError(
                    f"{option('argmax', True)} gives one volume of labels, so it cannot do {group.typed(name)}. "
                    "Keep one."
                )

    def _refuse_new_voxels(self) -> None:
        needs_new_voxels = {
            self.grid: ("spacing", "shape", "fit", "pad", "deoblique", "crop", "margin", "size", "conform"),
            self.voxels: ("antialias", "dtype", "modulate", "argmax"),
            self.time: ("tr",),
        }
        for group, names in needs_new_voxels.items():
            if asked := group.given(*names):
                raise OptionError(
                    f"{option('header_only', True)} leaves the voxels as they are, so it cannot do "
                    f"{group.typed(asked[0])}. Keep one."
                )


FLAGS = {name: each for group in OptionGroup.__subclasses__() for name, each in group.flags().items()}
"""All of `mipaffine resample`'s, by keyword."""
FOR_ALL_ROWS = {name: each for name, each in FLAGS.items() if name not in ("force", "scheduler", "preview", "voi")}
"""Those that `batch` takes for every row."""
