"""A faster `scipy.ndimage.affine_transform`: change the import and nothing else."""

import sys
from typing import Any

from mipaffine.sampling import scipy_call

__all__ = ["affine_transform"]


def affine_transform(
    input: Any,
    matrix: Any,
    offset: Any = 0.0,
    output_shape: Any = None,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    """SciPy's function, with its signature, defaults, results and errors.

    As there, and unlike elsewhere in mipaffine, `matrix` pulls: it takes output indices to input indices.
    2D and 3D arrays in the modes constant, grid-constant, nearest and mirror run on the native engine;
    everything else goes to SciPy. Given a Dask array, it returns a lazy one.

    >>> import numpy as np
    >>> affine_transform(np.array([[0.0, 2.0, 4.0]]), np.eye(2), offset=(0, 0.5), order=1).tolist()
    [[1.0, 3.0, 0.0]]
    """
    if "dask.array" in sys.modules and isinstance(input, sys.modules["dask.array"].Array):
        from mipaffine.sampling import lazy

        return lazy.affine_transform(input, matrix, offset, output_shape, output, order, mode, cval, prefilter)
    return scipy_call.affine_transform(input, matrix, offset, output_shape, output, order, mode, cval, prefilter)
