"""What a MIPAV matrix can say about its resampling."""

from dataclasses import dataclass

from mipaffine.errors import OptionError

KERNELS_BY_CODE = ("linear", "linear", "nearest", "bspline3", "bspline4", "lagrange3", "lagrange5", "lagrange7", "sinc")


@dataclass(frozen=True, kw_only=True)
class MtxSettings:
    """The resampling choices that MIPAV can store after a matrix."""

    spacing: tuple[float, float, float]
    shape: tuple[int, int, int]
    interp: str = "linear"
    vois: bool = False
    clip: bool = True
    pad: bool = False

    def __post_init__(self) -> None:
        if self.interp not in KERNELS_BY_CODE:
            raise OptionError(f"MIPAV has no {self.interp!r} kernel. Choose from: {', '.join(KERNELS_BY_CODE[1:])}.")
        if len(self.spacing) != 3 or len(self.shape) != 3:
            raise OptionError("a .mtx stores three spacings and three sizes, in 2D too.")
