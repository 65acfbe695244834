"""The transform argument of a Python function that moves no image."""

import contextlib

from mipaffine.errors import MatrixError, NonlinearError, OptionError
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.geometry.series import TransformSeries
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.building import build_chain
from mipaffine.jobs.transforms.chain import Chain as Chain
from mipaffine.jobs.transforms.reading import READ_IT_FIRST, TransformLike


def chain_without_images(transform: TransformLike | Chain) -> Chain:
    if isinstance(transform, Chain):
        return transform
    return build_chain(transform, ImagePair(other_hints=(READ_IT_FIRST, READ_IT_FIRST)), TransformOptions())


def require_transform(chain: Chain, function: str) -> None:
    if chain.is_blank:
        raise OptionError(f"{function} needs a transform, and none was given. Give a matrix or a registration's file.")


def require_no_time(chain: Chain, function: str) -> None:
    if not chain.linear.time.is_identity:
        raise MatrixError(
            f"{function} works in space alone, so the time terms toff and tscale would be lost. "
            "Use a SpaceTimeAffine's .matrix to drop them."
        )


def matrices_in(chain: Chain, function: str) -> TransformSeries:
    """3x3 if they were given so."""
    require_transform(chain, function)
    if chain.has_warp:
        raise NonlinearError(
            f"{chain.name}: {function} needs a matrix, and this holds a nonlinear warp. Give the affine steps alone."
        )
    require_no_time(chain, function)
    if chain.linear.planar:
        with contextlib.suppress(MatrixError):  # the plane of a 2D image need not be that of x and y
            return TransformSeries(matrix.to_2d() for matrix in chain.matrices)
    return chain.matrices
