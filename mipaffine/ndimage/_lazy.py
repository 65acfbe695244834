"""SciPy's affine_transform on a Dask array: one task for each chunk of the output."""

import bisect
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import dask.array
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import ArrayLike
from scipy import ndimage

from mipaffine._support.records import record
from mipaffine._support.types import Array, Box, DType, Floats
from mipaffine.errors import OptionError
from mipaffine.geometry.boxes import boxes, overlap, shape_of, start_of, within
from mipaffine.ndimage._call import affine_call, pull_matrix, zoom_rounds_alike
from mipaffine.ndimage._options import Options
from mipaffine.sampling.engine import announce_slower_engine
from mipaffine.sampling.kernels import SPLINES
from mipaffine.sampling.native_engine import NativeEngine, instruction_sets
from mipaffine.sampling.windows import Footprints, margins_for, shrunk

DaskArray: TypeAlias = Any  # Dask leaves most of its methods without types

_MOST_CHUNKS_IN_A_WINDOW = 8
_SMALL_WINDOW = 2**22  # voxels


def affine_transform(
    source: DaskArray, matrix: ArrayLike, offset: ArrayLike, output_shape: Sequence[int] | None, options: Options
) -> DaskArray | Array:
    """The output's chunks are the input's, unless each would then need many of those."""
    if any(map(math.isnan, source.shape)):
        raise OptionError("the Dask array's chunk sizes are unknown. Call its compute_chunk_sizes() first.")
    output, order, mode, cval, prefilter = options
    target = options.array
    if output_shape is None:
        output_shape = source.shape if target is None else target.shape
    shape = tuple(map(operator.index, output_shape))
    # One voxel through SciPy raises its errors and gives its output type.
    scipy_function: Any = ndimage.affine_transform
    voxel = np.zeros((1,) * source.ndim, source.dtype)
    dtype = output if target is None else target.dtype
    dtype = scipy_function(voxel, matrix, offset, (1,) * len(shape), dtype, order, mode, cval, prefilter).dtype
    pull = pull_matrix(matrix, offset, source.ndim)
    if pull is None or len(shape) != source.ndim or not np.isfinite(pull).all() or min(*shape, *source.shape) < 1:
        raise OptionError(
            "with a Dask array, the matrix must be finite and keep the number of axes, and no axis may be empty."
        )

    is_zoom = np.ndim(matrix) == 1 and not zoom_rounds_alike(pull, source.shape, shape, mode, order)
    chunk = _Chunk(pull, is_zoom and all(pull.diagonal()), source.dtype, dtype, order, mode, cval, bool(prefilter))
    footprints = Footprints(pull, source.shape, margins_for(SPLINES[order], pull, dtype, bool(prefilter), mode), mode)
    result = _graph(source, shape, chunk, footprints)
    if target is None:
        return result
    if target.shape != shape:
        raise RuntimeError("output shape not correct")
    target[...] = result.compute()
    return target


@record
class _Chunk:
    pull: Floats
    as_zoom: bool
    """Whether SciPy's other formula, for a diagonal given as a vector, matters."""
    source_type: DType
    dtype: DType
    order: int
    mode: str
    cval: float
    prefilter: bool

    def __call__(self, block: Box, window: Box, places: list[Box], *chunks: Array) -> Array:
        source = np.zeros(shape_of(window), self.source_type)
        for place, chunk in zip(places, chunks, strict=True):
            part = overlap(place, window)
            source[within(part, window)] = chunk[within(part, place)]
        return self._sampled(source, start_of(window), block)

    def _sampled(self, source: Array, start: tuple[int, ...], block: Box) -> Array:
        options = Options(self.dtype, self.order, self.mode, self.cval, self.prefilter)
        if not instruction_sets():
            announce_slower_engine()
        elif not self.as_zoom and (call := affine_call(source, self.pull, 0.0, shape_of(block), options)):
            starts = np.pad([start, start_of(block)], [(0, 0), (0, 3 - len(block))]).astype(np.float64)
            result = replace(call, starts=starts).run(NativeEngine(threads=1), None)
            if result is not None:
                return result
        # Summed as SciPy sums them for the whole array, so that ties and borders fall on the same side.
        indices = np.ogrid[block]
        coordinates = np.empty((len(block), *shape_of(block)))
        for axis, (*steps, shift) in enumerate(self.pull):
            if self.as_zoom:
                coordinates[axis] = (indices[axis] + shift / steps[axis]) * steps[axis]
            else:
                coordinates[axis] = sum(map(operator.mul, indices, steps), shift)
            coordinates[axis] -= start[axis]
        return np.asarray(ndimage.map_coordinates(source, coordinates, *options))  # type: ignore[call-overload]

    def outside(self, block: Box) -> Array:
        """The constant, rounded as SciPy rounds it."""
        voxel = np.zeros(1, self.source_type)
        return np.full(shape_of(block), ndimage.map_coordinates(voxel, [[-1.0]], self.dtype, 0, cval=self.cval)[0])


def _graph(source: DaskArray, shape: tuple[int, ...], chunk: _Chunk, footprints: Footprints) -> DaskArray:
    step = _chunk_shape(source, shape, footprints)
    name = "affine_transform-" + tokenize(source, shape, *vars(chunk).values())
    edges = [[0, *itertools.accumulate(lengths)] for lengths in source.chunks]
    tasks: dict[tuple[str | int, ...], Task] = {}
    for block in boxes(shape, step):
        key = (name, *map(operator.floordiv, start_of(block), step))
        window = footprints.window(block)
        if window is None:
            tasks[key] = Task(key, chunk.outside, block)
            continue
        places = {index: place for index, place in _chunks_under(window, edges) if footprints.needs(block, place)}
        tasks[key] = Task(key, chunk, block, window, [*places.values()], *(TaskRef((source.name, *i)) for i in places))
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[source])
    chunks = tuple(tuple(min(size, n - i) for i in range(0, n, size)) for n, size in zip(shape, step, strict=True))
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(shape), chunk.dtype))


def _chunk_shape(source: DaskArray, shape: tuple[int, ...], footprints: Footprints) -> tuple[int, ...]:
    # An axis that the input does not split stays whole, unless the output is much longer.
    sizes = zip(shape, source.shape, source.chunksize, strict=True)
    wanted = [n if size == length and n <= 2 * length else min(n, size) for n, length, size in sizes]
    # A turned slab has a vast window. A compact block of as many voxels does not.
    compact = list(shape)
    while math.prod(compact) > math.prod(wanted):
        compact[int(np.argmax(compact))] = (max(compact) + 1) // 2
    waste = [footprints.largest_window(block) / math.prod(block) for block in (wanted, compact)]
    budget = max(_MOST_CHUNKS_IN_A_WINDOW * math.prod(source.chunksize), _SMALL_WINDOW)
    return shrunk(compact if waste[0] > 3 * waste[1] else wanted, footprints.largest_window, budget)


def _chunks_under(window: Box, edges: list[list[int]]) -> list[tuple[tuple[int, ...], Box]]:
    spans = (
        range(bisect.bisect_right(cuts, axis.start) - 1, bisect.bisect_left(cuts, axis.stop))
        for axis, cuts in zip(window, edges, strict=True)
    )
    return [
        (index, tuple(slice(cuts[i], cuts[i + 1]) for i, cuts in zip(index, edges, strict=True)))
        for index in itertools.product(*spans)
    ]
