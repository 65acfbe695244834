"""One matrix per volume."""

from __future__ import annotations

from collections.abc import Iterable

from numpy.typing import ArrayLike

from mipaffine.errors import MatrixError
from mipaffine.geometry.matrix import TransMatrix


class TransformSeries(tuple[TransMatrix, ...]):
    """A tuple of matrices, one for each volume of a series. A plain list is a chain instead.

    `@` multiplies volume by volume; a single matrix serves every volume.

    >>> motion = TransformSeries(TransMatrix.from_params(translate=(x, 0, 0)) for x in (0, 1))
    >>> [m.apply([0, 0, 0]).tolist() for m in TransMatrix.from_params(zoom=(3, 1, 1)) @ motion]
    [[0.0, 0.0, 0.0], [3.0, 0.0, 0.0]]
    """

    __slots__ = ()

    def __new__(cls, matrices: Iterable[ArrayLike]) -> TransformSeries:
        series = super().__new__(cls, (m if isinstance(m, TransMatrix) else TransMatrix(m) for m in matrices))
        if not series:
            raise MatrixError("a series needs at least one matrix.")
        return series

    def inv(self) -> TransformSeries:
        return TransformSeries(matrix.inv() for matrix in self)

    def to_3d(self) -> TransformSeries:
        return TransformSeries(matrix.to_3d() for matrix in self)

    def paired(self, other: TransformSeries) -> list[tuple[TransMatrix, TransMatrix]]:
        """The two series' matrices for each volume."""
        count = max(len(self), len(other))
        if min(len(self), len(other)) not in (1, count):
            raise MatrixError(
                f"a series of {len(other)} matrices does not go with one of {len(self)}. "
                "Each needs one matrix, or one for every volume."
            )
        return [(self[i % len(self)], other[i % len(other)]) for i in range(count)]

    def __matmul__(self, other: TransMatrix | TransformSeries) -> TransformSeries:
        if isinstance(other, TransMatrix):
            other = TransformSeries([other])
        if not isinstance(other, TransformSeries):
            return NotImplemented
        return TransformSeries(mine @ theirs for mine, theirs in self.paired(other))

    def __rmatmul__(self, other: TransMatrix) -> TransformSeries:
        return TransformSeries([other]) @ self if isinstance(other, TransMatrix) else NotImplemented
