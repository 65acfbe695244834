"""Faster versions of scipy.ndimage's interpolations: change the import and nothing else.

Each has SciPy's signature, defaults, results and errors. 2D and 3D arrays run on the native engine in every mode but
wrap and grid-wrap; all other calls go to SciPy.
"""

import sys
from typing import Any

from mipaffine.sampling import scipy_call, scipy_geometry

__all__ = ["affine_transform", "map_coordinates", "rotate", "shift", "zoom"]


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
    Given a Dask array, it returns a lazy one.

    >>> import numpy as np
    >>> affine_transform(np.array([[0.0, 2.0, 4.0]]), np.eye(2), offset=(0, 0.5), order=1).tolist()
    [[1.0, 3.0, 0.0]]
    """
    arguments = input, matrix, offset, output_shape, output, order, mode, cval, prefilter
    if "dask.array" in sys.modules and isinstance(input, sys.modules["dask.array"].Array):
        from mipaffine.sampling import lazy

        return lazy.affine_transform(*arguments)
    call = scipy_call.native_call(*arguments)
    return _or_scipy(call and call.answer(output), "affine_transform", *arguments)


def map_coordinates(
    input: Any,
    coordinates: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    """SciPy's function: the array's values at `coordinates`, which has a row for each axis.

    >>> map_coordinates([[0.0, 2.0, 4.0]], [[0, 0], [0.5, 1.25]], order=1).tolist()
    [1.0, 2.5]
    """
    arguments = input, coordinates, output, order, mode, cval, prefilter
    return _or_scipy(scipy_geometry.map_coordinates(*arguments), "map_coordinates", *arguments)


def rotate(
    input: Any,
    angle: Any,
    axes: Any = (1, 0),
    reshape: bool = True,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    """SciPy's function: the array rotated by `angle` degrees in the plane of two `axes`.

    >>> rotate([[1, 2], [3, 4]], 90).tolist()
    [[2, 4], [1, 3]]
    """
    arguments = input, angle, axes, reshape, output, order, mode, cval, prefilter
    return _or_scipy(scipy_geometry.rotate(*arguments), "rotate", *arguments)


def shift(
    input: Any,
    shift: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    """SciPy's function: the array moved by `shift` elements along each axis.

    >>> shift([[1, 2, 3]], (0, 1)).tolist()
    [[0, 1, 2]]
    """
    arguments = input, shift, output, order, mode, cval, prefilter
    return _or_scipy(scipy_geometry.shift(*arguments), "shift", *arguments)


def zoom(
    input: Any,
    zoom: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
    *,
    grid_mode: bool = False,
) -> Any:
    """SciPy's function: the array with `zoom` times as many elements along each axis.

    >>> zoom([[0.0, 3.0]], (1, 2), order=1).tolist()
    [[0.0, 1.0, 2.0, 3.0]]
    """
    options = output, order, mode, cval, prefilter
    return _or_scipy(
        scipy_geometry.zoom(input, zoom, grid_mode, *options), "zoom", input, zoom, *options, grid_mode=grid_mode
    )


def _or_scipy(result: Any, name: str, *arguments: Any, **keywords: Any) -> Any:
    if result is not None:
        return result
    from scipy import ndimage

    return getattr(ndimage, name)(*arguments, **keywords)
