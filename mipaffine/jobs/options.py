"""The options of resampling, in the small groups that its stages take.

Each is declared here once: the command's flags and a manifest's columns are made from these fields.
Nothing heavy is imported, since --help reads them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, NoReturn, Self, TypeAlias, get_args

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
from mipaffine.errors import OptionError
from mipaffine.sampling.kernels import KERNELS, KernelName

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike

    from mipaffine._support.cluster import Scheduler
    from mipaffine._support.types import Floats, PathLike
    from mipaffine.formats.images.registry import ImageLike

Progress: TypeAlias = Callable[[int, int], object]
Syntax: TypeAlias = Literal["numbers", "number", "count", "amount", "word", "text", "file", "files", "switch"]


class Flag(NamedTuple):
    """How an option is typed, on the command line or in a manifest."""

    syntax: Syntax
    """An amount is a number that may have a unit, or a word."""
    help: str
    metavar: str | None
    counts: tuple[int, ...]
    """How many numbers it may have."""
    words: tuple[str, ...]
    default: Any
    """A switch that is on by default is only turned off; one whose default is None goes either way."""


def flag(
    syntax: Syntax,
    help: str,
    metavar: str | None = None,
    *,
    counts: tuple[int, ...] = (),
    words: Sequence[str] = (),
    default: Any = None,
) -> Any:
    return Flag(syntax, help, metavar, counts, tuple(words), default)


class Options:
    """A frozen group. Not a dataclass: making these would add a tenth to the command's start."""

    _defaults: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        declared = {name: vars(cls)[name] for name in cls.__annotations__}
        cls._defaults = {name: each.default if isinstance(each, Flag) else each for name, each in declared.items()}

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        """Takes this group's share of a call's keywords. None means the default."""
        own = vars(self)
        for name, default in self._defaults.items():
            own[name] = default if keywords.get(name) is None else keywords[name]

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("options are frozen; use changed()")

    def changed(self, **changes: Any) -> Self:
        return type(self)(vars(self) | changes)

    @classmethod
    def flags(cls) -> dict[str, Flag]:
        return {name: each for name, each in vars(cls).items() if isinstance(each, Flag)}

    def given(self, *names: str) -> list[str]:
        """Those of these options that ask for something."""
        return [name for name in names if (value := getattr(self, name, None)) is not None and value is not False]


class WorldPoint(NamedTuple):
    """A centre that is a point of the moving image, and goes through a chain's files with it."""

    position: Floats


class InputOptions(Options):
    series: int | str | None = flag(
        "text", "Which series of a DICOM folder; `info` lists them.", "NUMBER|UID|DESCRIPTION"
    )


class TransformOptions(Options):
    translate: ArrayLike | None = flag(
        "numbers", "Shift right, forward and up, in mm. Two values in 2D.", "X,Y,Z", counts=(3, 2)
    )
    rotate: ArrayLike | None = flag("numbers", "Degrees about each axis. One angle in 2D.", "X,Y,Z", counts=(3, 1))
    skew: ArrayLike | None = flag("numbers", "Shear, by MIPAV's skew factors.", "X,Y,Z", counts=(3, 2))
    zoom: ArrayLike | None = flag(
        "numbers", "Scale by these factors, or by one for all axes. A negative one mirrors.", "X,Y,Z", counts=(3, 2, 1)
    )
    center: str | ArrayLike | WorldPoint | None = flag(
        "numbers",
        "The point that rotate, skew and zoom leave in place.  [default: image]",
        "X,Y,Z",
        counts=(3, 2),
        words=(*get_args(Center), "voi"),
    )
    space: ParameterSpace = flag(
        "word",
        "The axes of translate, rotate, skew and zoom: RAS, or the image's own as in MIPAV.  [default: world]",
        words=get_args(ParameterSpace),
        default="world",
    )
    proj: str | None = flag("text", "PROJ's affine, in mm and seconds. It acts last.", "STRING")
    mipav_flip: bool = flag(
        "switch",
        "For files from a MIPAV whose preference FlipNIFTIRead is off, which keeps NIfTI's y axis as stored.",
        default=True,
    )


class GridOptions(Options):
    like: ImageLike | None = flag("file", "The reference (fixed) image, whose grid the output gets.", "REF")
    spacing: ArrayLike | None = flag(
        "numbers", "New voxel size in mm; one value for all. 0 keeps an axis as it is.", "X,Y,Z", counts=(3, 2, 1)
    )
    shape: ArrayLike | None = flag("numbers", "New voxel counts.", "X,Y,Z", counts=(3, 2))
    fit: bool = flag("switch", "Use the smallest grid that holds the whole result.", default=False)
    pad: bool | None = flag("switch", "Grow the grid to hold the result, as MIPAV does.")
    orientation: str | None = flag("word", "Permute and flip the axes to these three letters, losslessly.", "RAS")
    deoblique: bool = flag("switch", "Use an axis-aligned grid that holds the whole result.", default=False)

    def check(self) -> None:
        if (boxes := self.given("fit", "deoblique")) and (rivals := self.given("like", "shape", "pad")):
            raise OptionError(f"--{boxes[0]} chooses the output's extent, and so does --{rivals[0]}. Keep one of them.")


class VoxelOptions(Options):
    interp: KernelName | None = flag(
        "word",
        f"{', '.join(KERNELS)}. Use label for masks and label maps; nearest also blends nothing. Those after "
        "linear are sharper and slower.  [default: linear]",
        "KERNEL",
        words=tuple(KERNELS),
    )
    fill: float | str = flag(
        "amount", "The value outside the input. For CT, min gives air.  [default: 0]", "V|min|nan", default=0
    )
    border: Border = flag(
        "word",
        "Where the input ends: at its outer voxels' edges, or where MIPAV ends it.  [default: voxel]",
        words=get_args(Border),
        default="voxel",
    )
    clip: bool | None = flag("switch", "Limit results to the input's range.  [default: clip]")
    antialias: bool = flag(
        "switch", "Smooth first where the output is coarser; not for nearest or label.", default=False
    )
    dtype: DTypeLike | None = flag("word", "The output's type, such as float32.  [default: the input's]", "T")
    header_only: bool = flag("switch", "Move the affine and leave the voxels.", default=False)


class DirectionOptions(Options):
    data: DataKind | None = flag(
        "word",
        "What a voxel holds. The last three are reoriented; an axis is a vector whose sign means nothing.  "
        "[default: what the file declares, else scalar]",
        words=get_args(DataKind),
    )
    convention: Convention | None = flag(
        "word",
        "The package that wrote those components, or their frame, where the file does not say.",
        words=get_args(Convention),
    )
    strain: Strain = flag(
        "word",
        "Under shear, ppd follows the principal direction, and fs only rotates.  [default: ppd]",
        words=get_args(Strain),
        default="ppd",
    )


class GradientOptions(Options):
    bvec: PathLike | None = flag("file", "FSL's gradient directions.  [default: IN's stem + .bvec]", "FILE")
    bval: PathLike | None = flag("file", "FSL's b-values.  [default: IN's stem + .bval]", "FILE")
    grad: PathLike | None = flag("file", "MRtrix's gradient table.  [default: IN's stem + .b]", "FILE")
    gradients: bool = flag("switch", "Leave the gradients behind.", default=True)


class TimeOptions(Options):
    tr: float | None = flag("number", "Resample along time onto this step.", "SECONDS")
    time_interp: TimeKernel | None = flag(
        "word", "The kernel along time, for --tr.  [default: the one most like --interp]", words=get_args(TimeKernel)
    )


class RunOptions(Options):
    engine: EngineName = flag(
        "word",
        "native is our C++, and scipy is slower. auto takes native if it is built.  [default: auto]",
        words=get_args(EngineName),
        default="auto",
    )
    threads: int | None = flag("count", "How many threads to use.  [default: the usable cores]", "N")
    progress: Progress | None = None


class CompanionOptions(Options):
    voi: PathLike | Sequence[PathLike] = flag(
        "files", "Move these contours or points too. With out.nii, roi.xml becomes out_roi.xml.", "FILE", default=()
    )
    reslice: bool = flag("switch", "Draw the moved contours anew in the output's slices.", default=False)
    points_space: PointSpace | None = flag(
        "word", "The space of points in a file that declares none.", words=get_args(PointSpace)
    )


class OutputOptions(Options):
    to: OutputKind | None = flag(
        "word", "Write a derived DICOM series into the folder OUT.", words=get_args(OutputKind)
    )
    preview: PathLike | None = flag("file", "Draw the image before and after, and its edges over --like.", "OUT.png")
    memory: int | str | None = flag(
        "amount",
        "The most memory to use, such as 2GB. A .nii or .zarr that needs more is resampled in blocks.",
        "LIMIT",
    )
    scheduler: Scheduler | None = flag("text", "Run on this dask.distributed cluster.", "ADDRESS")
    force: bool = flag("switch", "Replace an existing output.", default=False)


FLAGS = {name: each for group in Options.__subclasses__() for name, each in group.flags().items()}
"""All of `mipaffine resample`'s, by keyword."""
FOR_ALL_ROWS = {name: each for name, each in FLAGS.items() if name not in ("force", "scheduler", "preview", "voi")}
"""Those that `batch` takes for every row."""
