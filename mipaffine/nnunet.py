"""nnU-Net's resampling, with its signature and its results; and its logits back to labels, in little memory.

Neither nnU-Net nor PyTorch is imported. Arrays have their channels first, and the spacings follow their other axes.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from mipaffine import ndimage
from mipaffine._support.types import Array
from mipaffine.errors import OptionError
from mipaffine.formats.images.arrays import Tensor, as_array
from mipaffine.jobs.resampling.resample import resample
from mipaffine.sampling.engine import thread_count
from mipaffine.sampling.kernels import SPLINES
from mipaffine.sampling.native_engine import NativeEngine, instruction_sets

__all__ = ["logits_to_labels", "resample_data_or_seg_to_shape"]

_SCIPY_PADDING = 12  # voxels that SciPy repeats at an edge before it prefilters
_TIED_WITHIN = 1e-9  # of a label's weight


def resample_data_or_seg_to_shape(
    data: Tensor,
    new_shape: ArrayLike,
    current_spacing: ArrayLike,
    new_spacing: ArrayLike,
    is_seg: bool = False,
    order: int = 3,
    order_z: int = 0,
    force_separate_z: bool | None = False,
    separate_z_anisotropy_threshold: float = 3,
) -> Array:
    """Resize each channel over the same field of view, as nnU-Net's function of this name does.

    Parameters
    ----------
    data : array or CPU tensor
        Of four axes, with the channels first.
    new_shape : sequence of int
        The three new voxel counts.
    current_spacing, new_spacing : sequence of float
        They serve only to find an axis of thick slices.
    is_seg : bool
        The values are labels. The one with the most weight wins; in a tie the nearest voxel's, or else the lowest.
    order : int
        Of the B-spline. The result is clipped to the channel's range, or with thick slices to each slice's.
    order_z : int
        Of the B-spline across thick slices.
    force_separate_z : bool or None
        Whether the axis with the largest spacing counts as thick. None decides by the threshold, as the plans do.
    separate_z_anisotropy_threshold : float
        Slices are thick if the largest spacing is more than this many times the smallest.

    Returns
    -------
    ndarray
        Of the input's type. If the shape does not change, it is the input itself.

    Examples
    --------
    >>> import numpy as np
    >>> from mipaffine.nnunet import resample_data_or_seg_to_shape
    >>> scan = np.zeros((1, 10, 30, 30), np.float32)
    >>> resample_data_or_seg_to_shape(scan, (17, 20, 20), (5, 1, 1), (3, 1.5, 1.5), force_separate_z=None).shape
    (1, 17, 20, 20)
    """
    channels, shape = _checked(data, new_shape, order, order_z)
    if shape == channels.shape[1:]:
        return channels
    thick = _thick_axis(current_spacing, new_spacing, force_separate_z, separate_z_anisotropy_threshold)
    result = np.empty((len(channels), *shape), channels.dtype)
    resize = _resize_labels if is_seg else _resize_image
    for source, target in zip(channels, result, strict=True):
        resize(source, target, thick, order, order_z)
    return result


def logits_to_labels(
    logits: Tensor,
    new_shape: ArrayLike,
    current_spacing: ArrayLike,
    new_spacing: ArrayLike,
    *,
    regions_class_order: Sequence[int] | None = None,
    order: int = 1,
    order_z: int = 0,
    force_separate_z: bool | None = None,
    separate_z_anisotropy_threshold: float = 3,
) -> Array:
    """Resize a network's logits and take the largest, without holding the resized logits.

    The defaults are those of nnU-Net's plans. nnU-Net rounds the resized logits to float16 before it compares them, so
    where two are nearly equal it may choose the other.

    Parameters
    ----------
    logits : array or CPU tensor
        Of four axes, with the classes first.
    new_shape : sequence of int
        The three voxel counts of the result.
    current_spacing, new_spacing : sequence of float
        Those of the logits and of the result. They serve only to find an axis of thick slices.
    regions_class_order : sequence of int, optional
        For a model of overlapping regions: each channel in turn writes its label where its logit is above 0.
    order, order_z, force_separate_z, separate_z_anisotropy_threshold
        As in `resample_data_or_seg_to_shape`. With regions or an order above 1, one resized channel is held at a time.

    Returns
    -------
    ndarray
        uint8, or uint16 from 255 foreground labels on, as in nnU-Net. In a tie, the lowest class wins.

    Examples
    --------
    >>> import numpy as np
    >>> from mipaffine.nnunet import logits_to_labels
    >>> logits = np.float16([[1, 0], [0, 1], [0.6, 0.6]]).reshape(3, 2, 1, 1)
    >>> logits_to_labels(logits, (3, 1, 1), (1.5, 1, 1), (1, 1, 1)).ravel().tolist()
    [0, 2, 1]
    """
    channels, shape = _checked(logits, new_shape, order, order_z)
    thick = _thick_axis(current_spacing, new_spacing, force_separate_z, separate_z_anisotropy_threshold)
    if regions_class_order is not None and len(regions_class_order) != len(channels):
        raise OptionError(
            f"regions_class_order takes a label for each of the {len(channels)} channels; "
            f"got {len(regions_class_order)}."
        )
    names = range(len(channels)) if regions_class_order is None else regions_class_order
    dtype = np.min_scalar_type(max(names) + 1)
    if regions_class_order is None and len(channels) > 1 and order == 1 and order_z <= 1:
        return _largest(channels, shape, thick if order_z == 0 else None).astype(dtype, copy=False)

    labels = np.zeros(shape, dtype)
    score = np.empty(shape, np.result_type(channels.dtype, np.float32))
    best = np.full_like(score, -np.inf) if regions_class_order is None else None
    for name, channel in zip(names, channels, strict=True):
        _resize_image(channel, score, thick, order, order_z)
        labels[score > (0 if best is None else best)] = name
        if best is not None:
            np.fmax(best, score, out=best)
    return labels


def _checked(data: Tensor, new_shape: ArrayLike, *orders: int) -> tuple[Array, tuple[int, ...]]:
    channels = as_array(data)
    counts = np.asarray(new_shape)
    if channels.ndim != 4 or not channels.size or channels.dtype.kind not in "biuf":
        raise OptionError(
            f"the data must be real numbers on four axes, with the channels first; got {channels.dtype} of the shape "
            f"{channels.shape}."
        )
    if counts.shape != (3,) or counts.dtype.kind not in "iuf" or not (counts >= 1).all() or (counts % 1).any():
        raise OptionError(f"new_shape takes three voxel counts; got {new_shape!r}.")
    if not all(order in range(6) for order in orders):
        raise OptionError(f"order and order_z take 0 to 5; got {orders}.")
    return channels, tuple(counts.astype(int).tolist())


def _thick_axis(current: ArrayLike, new: ArrayLike, forced: bool | None, threshold: float) -> int | None:
    """The one axis with the largest spacing, in the first of the two grids that is anisotropic enough."""
    spacings = [np.asarray(each, float) for each in (current, new)]
    if forced is None:
        spacings = [each for each in spacings if each.max() / each.min() > threshold]
    elif not forced:
        return None
    if not spacings:
        return None
    if spacings[0].shape != (3,):
        raise OptionError(f"each spacing takes three numbers; got {spacings[0].tolist()}.")
    (largest,) = np.nonzero(spacings[0] == spacings[0].max())
    return int(largest[0]) if len(largest) == 1 else None


def _nearest_slices(old: int, new: int) -> Array:
    """By nnU-Net's own arithmetic, whose round-off decides for a slice that lies halfway."""
    places = old / new * (np.arange(new) + 0.5) - 0.5
    return np.asarray(np.floor(places + 0.5).astype(np.int64).clip(0, old - 1))


def _with_length(shape: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _largest(logits: Array, shape: tuple[int, ...], thick: int | None) -> Array:
    if thick is None:
        return resample(logits, shape=shape, argmax=True, channel_axis=0)
    slices = logits.shape[1 + thick]
    labels = resample(logits, shape=_with_length(shape, thick, slices), argmax=True, channel_axis=0)
    return labels.take(_nearest_slices(slices, shape[thick]), thick)


def _resize_image(source: Array, target: Array, thick: int | None, order: int, order_z: int) -> None:
    # nnU-Net truncates integers, so that the least round-off shows in them. Only SciPy's own gives the same.
    is_exact = target.dtype.kind != "f"
    source = source.astype(np.float64 if is_exact else np.result_type(source.dtype, np.float32), copy=False)
    result = target if target.dtype == source.dtype else np.empty(target.shape, source.dtype)
    if thick is None:
        _zoom(source, result, order, is_exact)
    else:
        _resize_slices(np.moveaxis(source, thick, -1), np.moveaxis(result, thick, -1), order, order_z, is_exact)
    if result is not target:
        target[...] = result


def _resize_slices(source: Array, target: Array, order: int, order_z: int, is_exact: bool) -> None:
    """The thick axis is the last."""
    if order_z and source.shape[2] != target.shape[2]:
        planes = np.empty((*target.shape[:2], source.shape[2]), target.dtype, order="F")
        _resize_slices(source, planes, order, 0, is_exact)
        _zoom(planes, target, order_z, is_exact, clip=False)
        return
    slices = _nearest_slices(source.shape[2], target.shape[2])
    is_native = order > 1 and not is_exact and instruction_sets()
    if is_native and NativeEngine(thread_count()).resize_slices(source, target, SPLINES[order], slices, _SCIPY_PADDING):
        return
    for index, old in enumerate(slices):
        if index and old == slices[index - 1]:
            target[..., index] = target[..., index - 1]
        else:
            _zoom(source[..., old], target[..., index], order, is_exact)


def _zoom(source: Array, target: Array, order: int, is_exact: bool = False, *, clip: bool = True) -> None:
    """scikit-image's `resize`, with the edge repeated and no smoothing."""
    zoom: Callable[..., object] = scipy.ndimage.zoom if is_exact else ndimage.zoom
    factors = 1 / np.divide(source.shape, target.shape)
    zoom(source, factors, target, order, "nearest", grid_mode=True)
    if clip and (order > 1 or is_exact):
        target.clip(np.fmin.reduce(source, axis=None), np.fmax.reduce(source, axis=None), out=target)


def _resize_labels(source: Array, target: Array, thick: int | None, order: int, order_z: int) -> None:
    if thick is None:
        target[...] = _voted(source, target.shape, order)
        return
    slices = source.shape[thick]
    shape = _with_length(target.shape, thick, slices)
    if order == 1:
        planes = _voted(source, shape, order)
    else:
        flat = shape[:thick] + shape[thick + 1 :]
        planes = np.stack([_voted(one, flat, order) for one in np.moveaxis(source, thick, 0)], thick)
    if order_z == 0 or slices == target.shape[thick]:
        target[...] = planes.take(_nearest_slices(slices, target.shape[thick]), thick)
        return
    target[...] = 0  # across slices there is no vote: a label needs more than half of the weight
    weight = np.empty(target.shape)
    for label in np.unique(planes):
        _zoom((planes == label).astype(float), weight, order_z, clip=False)
        target[weight > 0.5 + _TIED_WITHIN] = label


def _voted(labels: Array, shape: tuple[int, ...], order: int) -> Array:
    if order == 1:
        return resample(labels, shape=shape, interp="label")
    nearest = np.empty(shape)
    _zoom(labels.astype(float), nearest, 0)
    if order == 0:
        return nearest
    winners = np.empty(shape, labels.dtype)
    best = np.full(shape, -np.inf)
    weight = np.empty(shape)
    for label in np.unique(labels):
        _zoom((labels == label).astype(float), weight, order)
        winners[weight > best + np.where(nearest == label, -_TIED_WITHIN, _TIED_WITHIN)] = label
        np.maximum(best, weight, out=best)
    return winners
