"""One matrix per volume."""

from __future__ import annotations

from collections.abc import Iterable

from numpy.typing import ArrayLike

from mipaffine._support.argument_kinds import is_listing
from mipaffine._support.keywords import suggesting
from mipaffine.errors import ArgumentError, MatrixError
from mipaffine.geometry.matrix import TransMatrix


class TransformSeries(tuple[TransMatrix, ...]):
    """A tuple of matrices, one for each volume of a series. A plain list is a chain instead.

    `@` multiplies volume by volume, and a single matrix serves every volume.

    Parameters
    ----------
    matrices : iterable of TransMatrix or array_like
        At least one.

    Examples
    --------
    >>> import mipaffine as ma
    >>> motion = ma.TransformSeries(ma.TransMatrix.from_params(translate=(x, 0, 0)) for x in (0, 1))
    >>> [m.apply([0, 0, 0]).tolist() for m in ma.TransMatrix.from_params(zoom=(3, 1, 1)) @ motion]
    [[0.0, 0.0, 0.0], [3.0, 0.0, 0.0]]
    """

    __slots__ = ()

    def __new__(cls, matrices: Iterable[ArrayLike]) -> TransformSeries:
        if not is_listing(matrices):
            raise ArgumentError(
                f"a series is made from a list of matrices; got {matrices!r:.60}. Read a file with load_transforms."
            )
        series = super().__new__(cls, (m if isinstance(m, TransMatrix) else TransMatrix(m) for m in matrices))
        if not series:
            raise MatrixError("a series needs at least one matrix.")
        return series

    def __repr__(self) -> str:
        return f"<TransformSeries: {len(self)} {'matrix' if len(self) == 1 else 'matrices'}>"

    def inv(self) -> TransformSeries:
        """Invert each matrix.

        Returns
        -------
        TransformSeries
            The inverses, in the same order.

        Examples
        --------
        In the `examples` folder:

        >>> import mipaffine as ma
        >>> motion = ma.load_transforms("hmc_xfm.txt")
        >>> all(m.is_identity() for m in motion.inv() @ motion)
        True
        """
        return TransformSeries(matrix.inv() for matrix in self)

    def to_3d(self) -> TransformSeries:
        """Give each matrix's 4x4 form.

        Returns
        -------
        TransformSeries
            In it, those that were 2D leave z alone.

        Examples
        --------
        >>> import mipaffine as ma
        >>> ma.TransformSeries([ma.TransMatrix.identity(2)]).to_3d()[0].shape
        (4, 4)
        """
        return TransformSeries(matrix.to_3d() for matrix in self)

    @suggesting
    def paired(self, other: TransformSeries) -> list[tuple[TransMatrix, TransMatrix]]:
        """Match two series volume by volume.

        Parameters
        ----------
        other : TransformSeries
            One of the same length, unless either has a single matrix.

        Returns
        -------
        list of tuple
            For each volume, this series' matrix and the other's.

        Examples
        --------
        In the `examples` folder:

        >>> import mipaffine as ma
        >>> len(ma.load_transforms("hmc_xfm.txt").paired(ma.load_transforms("0GenericAffine.mat")))
        5
        """
        other = TransformSeries(other)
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
