"""What an engine does, and which one runs on how many threads."""

import os
import sys
from functools import cache
from typing import Protocol

from mipaffine._support.choices import EngineName, choice
from mipaffine._support.machine import usable_cores
from mipaffine._support.types import Array, Floats
from mipaffine.errors import NotInstalledError, OptionError, option, warn
from mipaffine.sampling import native_engine
from mipaffine.sampling.kernels import Kernel
from mipaffine.sampling.lattice import SampleLattice
from mipaffine.sampling.routes import Route
from mipaffine.sampling.values import ValueRange

_MOST_THREADS = 1024
_COMPILER = {
    "win32": "(Visual Studio's Build Tools, with 'Desktop development with C++' and 'C++ Clang tools for Windows')",
    "darwin": "(`xcode-select --install` brings Apple's Clang)",
}.get(sys.platform, "(GCC or Clang) and Python's headers")
_HOW_TO_BUILD = f"Install a C++ compiler {_COMPILER}, then reinstall mipaffine."


class Engine(Protocol):
    """Arrays are 3D and in the machine's byte order; `fill` is a 0D array of the target's type.

    Those that take a `target` write all of it, and return how many samples fell inside the source.
    """

    def value_range(self, source: Array) -> ValueRange: ...

    def follow(self, route: Route, points: Floats) -> Floats:
        """Where points of shape (3, n) go, as a new array."""

    def copy(self, source: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        """Nearest, label or the majority, on unsigned integers of one type."""

    def interpolate(
        self,
        source: Array,
        target: Array,
        lattice: SampleLattice,
        kernel: Kernel,
        fill: Array,
        source_range: ValueRange,
        limits: tuple[float, float],
    ) -> int:
        """Any other kernel, on finite values; or linear with NaN, if `value_range` gave the range of the others."""

    def average(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int:
        """The mean over each box. A value that is not finite may spoil boxes that it does not lie in."""

    def argmax(self, scores: Array, target: Array, lattice: SampleLattice, kernel: Kernel, fill: Array) -> int:
        """The class with the largest score, by linear or nearest on each axis. `scores` has the classes last.

        The lowest class wins a tie, and NaN never wins.
        """

    def blend_colours(self, source: Array, target: Array, lattice: SampleLattice, fill: Array) -> int | None:
        """Linear, on all channels of RGB or RGBA at once; None where one channel at a time does as well."""


def choose_engine(name: str = "auto", threads: int | None = None) -> Engine:
    name = choice("engine", name, EngineName)
    count = thread_count(threads)
    if name != "scipy":
        if native_engine.instruction_sets():
            return native_engine.NativeEngine(count)
        if name == "native":
            raise NotInstalledError(
                f"the native engine is not built. {_HOW_TO_BUILD} Or use {option('engine', 'scipy')}."
            )
        announce_slower_engine()
    from mipaffine.sampling.scipy_engine import ScipyEngine

    return ScipyEngine(count)


def thread_count(threads: int | None = None) -> int:
    """`threads`, or else the cores that this process may use, at most OMP_NUM_THREADS."""
    if threads is not None:
        if not hasattr(threads, "__index__") or threads < 1:
            raise OptionError(f"{option('threads')} must be a whole number, 1 or more; got {threads!r}.")
        return min(int(threads), _MOST_THREADS)
    cores = usable_cores()
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) else cores


@cache
def announce_slower_engine() -> None:
    warn(f"the native engine is not built, so the slower SciPy engine is running. {_HOW_TO_BUILD}")
