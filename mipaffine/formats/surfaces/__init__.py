"""Triangle meshes in the inside convention. A format is one module and one row of `FORMATS`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from mipaffine._support.records import record
from mipaffine._support.types import Array, Floats
from mipaffine.errors import FormatError
from mipaffine.formats.format import Format, OnFirstUse
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

if TYPE_CHECKING:
    from nibabel.gifti.gifti import GiftiImage

    from mipaffine.formats import surfaces as modules
    from mipaffine.formats.surfaces import freesurfer, gifti  # noqa: F401
else:
    modules = OnFirstUse(__name__)

_FARTHEST_MM = 1e30  # leaves room to move within float32, in which the files keep their points


@record
class Surface:
    name: str
    format: str
    points: Floats
    """In world RAS mm."""
    triangles: Array
    to_world: TransMatrix
    """From the file's own coordinates."""
    grid: Grid | None
    """Of the image that it was made from, if the file records that."""
    source_metadata: GiftiImage | freesurfer.AroundMesh
    """The rest of the file, which a writer of the same format keeps."""
    push: TransMatrix | None = None
    """The linear steps by which it has moved since."""

    def __post_init__(self) -> None:
        if not np.abs(self.points).max(initial=0) < _FARTHEST_MM:
            raise FormatError(f"{self.name}: some of its vertices are not finite. Export it again.")
        if self.triangles.size and not 0 <= self.triangles.min() <= self.triangles.max() < len(self.points):
            raise FormatError(f"{self.name}: its triangles name vertices that it does not have. Export it again.")


class Reader(Protocol):
    def read(self, path: Path, image: Grid | None, places: bool) -> Surface:
        """`image` serves a file that records none. Without `places`, such a file is read as it is."""


class Writer(Protocol):
    def render(self, surface: Surface, path: Path) -> bytes: ...


@record
class SurfaceFormat(Format[Reader, Writer]):
    signature: bytes | None = None
    """The bytes that its files start with. They count for more than an ending."""


FREESURFER = SurfaceFormat(
    "FreeSurfer", (), lambda: modules.freesurfer, lambda: modules.freesurfer, signature=b"\xff\xff\xfe"
)
GIFTI = SurfaceFormat("GIFTI", (".gii", ".gii.gz"), lambda: modules.gifti, lambda: modules.gifti)
FORMATS = (FREESURFER, GIFTI)
