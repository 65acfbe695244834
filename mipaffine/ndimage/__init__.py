"""Faster versions of scipy.ndimage's interpolations: change the import and nothing else.

Each has SciPy's signature, defaults, results and errors. 2D and 3D arrays run on the native engine in every mode but
wrap and grid-wrap. All other calls go to SciPy, and so do those that it answers sooner: small arrays, and few samples
from a large one.
"""

import sys
from typing import Any

from mipaffine.ndimage import _choice, _options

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
    """Resample an array by a matrix, as `scipy.ndimage.affine_transform` does.

    Parameters
    ----------
    input : array_like
        A Dask array gives a lazy one.
    matrix : array_like
        As in SciPy, and unlike elsewhere in mipaffine, it takes output indices to input indices.
    offset : float or sequence
        Added to those indices, unless `matrix` is homogeneous.
    output_shape : tuple of int, optional
        By default, that of `input`.
    output : ndarray or dtype, optional
        An array for the result, or its type. By default, the type of `input`.
    order : int
        The order of the spline, from 0 (nearest) and 1 (linear) to 5.
    mode : str
        What lies beyond the edge: "constant", "grid-constant", "nearest", "reflect", "mirror", "wrap" or "grid-wrap".
    cval : float
        The value beyond the edge, in the constant modes.
    prefilter : bool
        Whether to compute spline coefficients first. Without that, orders above 1 blur.

    Returns
    -------
    ndarray
        The resampled array.

    Examples
    --------
    >>> import numpy as np
    >>> import mipaffine as ma
    >>> ma.ndimage.affine_transform([[0.0, 2.0, 4.0]], np.eye(2), offset=(0, 0.5), order=1).tolist()
    [[1.0, 3.0, 0.0]]
    """
    options = _options.Options(output, order, mode, cval, prefilter)
    if "dask.array" in sys.modules and isinstance(input, sys.modules["dask.array"].Array):
        from mipaffine.ndimage import _lazy

        return _lazy.affine_transform(input, matrix, offset, output_shape, options)
    return _choice.affine_transform(input, matrix, offset, output_shape, options)


def map_coordinates(
    input: Any,
    coordinates: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    """Interpolate an array at given indices, as `scipy.ndimage.map_coordinates` does.

    Parameters
    ----------
    input : array_like
        The array to sample.
    coordinates : array_like
        Its first axis has an entry for each axis of `input`.
    output : ndarray or dtype, optional
        An array for the result, or its type. By default, the type of `input`.
    order : int
        The order of the spline, from 0 (nearest) and 1 (linear) to 5.
    mode : str
        What lies beyond the edge: "constant", "grid-constant", "nearest", "reflect", "mirror", "wrap" or "grid-wrap".
    cval : float
        The value beyond the edge, in the constant modes.
    prefilter : bool
        Whether to compute spline coefficients first. Without that, orders above 1 blur.

    Returns
    -------
    ndarray
        The values, in the shape of `coordinates[0]`.

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.ndimage.map_coordinates([[0.0, 2.0, 4.0]], [[0, 0], [0.5, 1.25]], order=1).tolist()
    [1.0, 2.5]
    """
    options = _options.Options(output, order, mode, cval, prefilter)
    return _choice.map_coordinates(input, coordinates, options)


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
    """Rotate an array about its centre, as `scipy.ndimage.rotate` does.

    Parameters
    ----------
    input : array_like
        The array to rotate.
    angle : float
        In degrees.
    axes : pair of int
        The plane of the rotation.
    reshape : bool
        Whether the result grows to hold all of the input.
    output : ndarray or dtype, optional
        An array for the result, or its type. By default, the type of `input`.
    order : int
        The order of the spline, from 0 (nearest) and 1 (linear) to 5.
    mode : str
        What lies beyond the edge: "constant", "grid-constant", "nearest", "reflect", "mirror", "wrap" or "grid-wrap".
    cval : float
        The value beyond the edge, in the constant modes.
    prefilter : bool
        Whether to compute spline coefficients first. Without that, orders above 1 blur.

    Returns
    -------
    ndarray
        The rotated array.

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.ndimage.rotate([[1, 2], [3, 4]], 90).tolist()
    [[2, 4], [1, 3]]
    """
    options = _options.Options(output, order, mode, cval, prefilter)
    return _choice.rotate(input, angle, axes, reshape, options)


def shift(
    input: Any,
    shift: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    """Shift an array, as `scipy.ndimage.shift` does.

    Parameters
    ----------
    input : array_like
        The array to shift.
    shift : float or sequence
        How many elements, along each axis.
    output : ndarray or dtype, optional
        An array for the result, or its type. By default, the type of `input`.
    order : int
        The order of the spline, from 0 (nearest) and 1 (linear) to 5.
    mode : str
        What lies beyond the edge: "constant", "grid-constant", "nearest", "reflect", "mirror", "wrap" or "grid-wrap".
    cval : float
        The value beyond the edge, in the constant modes.
    prefilter : bool
        Whether to compute spline coefficients first. Without that, orders above 1 blur.

    Returns
    -------
    ndarray
        The shifted array.

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.ndimage.shift([[1, 2, 3]], (0, 1)).tolist()
    [[0, 1, 2]]
    """
    options = _options.Options(output, order, mode, cval, prefilter)
    return _choice.shift(input, shift, options)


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
    """Change the size of an array, as `scipy.ndimage.zoom` does.

    Parameters
    ----------
    input : array_like
        The array to resize.
    zoom : float or sequence
        The factor for the number of elements, along each axis.
    output : ndarray or dtype, optional
        An array for the result, or its type. By default, the type of `input`.
    order : int
        The order of the spline, from 0 (nearest) and 1 (linear) to 5.
    mode : str
        What lies beyond the edge: "constant", "grid-constant", "nearest", "reflect", "mirror", "wrap" or "grid-wrap".
    cval : float
        The value beyond the edge, in the constant modes.
    prefilter : bool
        Whether to compute spline coefficients first. Without that, orders above 1 blur.
    grid_mode : bool
        Whether the outer elements' edges stay in place, instead of their centres.

    Returns
    -------
    ndarray
        The resized array.

    Examples
    --------
    >>> import mipaffine as ma
    >>> ma.ndimage.zoom([[0.0, 3.0]], (1, 2), order=1).round(6).tolist()
    [[0.0, 1.0, 2.0, 3.0]]
    """
    options = _options.Options(output, order, mode, cval, prefilter)
    return _choice.zoom(input, zoom, grid_mode, options)
