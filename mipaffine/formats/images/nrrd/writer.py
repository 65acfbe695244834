"""Write NRRD, compressed, in a named 3D space as 3D Slicer reads it."""

import sys
from collections.abc import Iterable
from pathlib import Path

import nrrd
import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import FormatError
from mipaffine.formats.images import raw_stream
from mipaffine.formats.images.header_fields import DESCRIPTION_KEY, on_one_line
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nrrd.file import TYPES
from mipaffine.formats.images.nrrd.gradients import with_table
from mipaffine.formats.images.nrrd.metadata import LPS, SIGNS, NrrdMetadata, segment_numbers, with_segment_extents

_COLOURS = {3: "RGB-color", 4: "RGBA-color"}


def write(image: Image, path: Path, threads: int) -> None:
    kept = NrrdMetadata.of(image)
    if image.gradients:
        kept = with_table(kept, image.gradients(), image.name)
    image = image.unscaled().with_lps_vectors()
    is_vector = len(image.extra_shape) == 2 and image.dtype.kind in "iuf"
    if len(image.extra_shape) > 1 + is_vector:
        raise FormatError(f"{path.name}: this format cannot hold {image.shape} voxels of {image.dtype}. Write NIfTI.")
    count = image.extra_shape[0] if image.extra_shape and not (is_vector and image.extra_shape[0] == 1) else None
    pairs = dict(kept.pairs)
    arrays = image.volumes()
    list_first = (
        bool(count) and image.dtype.kind in "iuf" and not is_vector and (kept.list_comes_first or image.is_labels)
    )
    if is_vector or list_first or segment_numbers(pairs):
        whole = image.stored().reshape((*image.grid.shape, *image.extra_shape), order="F")
        pairs = with_segment_extents(pairs, whole)
        arrays = iter([np.moveaxis(whole, -1, 0) if is_vector or list_first else whole])

    # Each axis has a size, a kind and a direction.
    affine = np.asarray(image.grid.affine)[:3] * np.array(SIGNS[kept.space])[:, None] / kept.millimetres + 0.0
    is_flat = image.grid.ndim == 2 and kept.space == LPS and not (affine[2, [0, 1, 3]].any() or affine[:2, 2].any())
    ndim = 2 if is_flat else 3  # ITK opens a plane only if it lies in z = 0
    axes: list[tuple[int, str, Array | None]] = [(image.grid.shape[n], "domain", affine[:ndim, n]) for n in range(ndim)]
    if is_vector:
        axes.insert(0, (image.extra_shape[1], _vector_kind(kept), None))
    elif image.dtype.kind == "c" or image.dtype.names:
        size = len(image.dtype.names or "ri")
        axes.insert(0, (size, _COLOURS.get(size, "complex"), None))
    list_axis = 0 if list_first else len(axes)
    if count:
        axes.insert(list_axis, (count, "list", None))

    element = np.dtype("u1") if image.dtype.names else np.zeros((), image.dtype).real.dtype
    fields = {
        "type": TYPES[element.str[1:]][0],
        "dimension": len(axes),
        **({"space dimension": 2} if is_flat else {"space": kept.space}),
        "sizes": " ".join(str(size) for size, _, _ in axes),
        "space directions": " ".join(nrrd.format_optional_vector(direction) for _, _, direction in axes),
        "kinds": " ".join(kind for _, kind, _ in axes),
        "endian": sys.byteorder,
        "encoding": "gzip",
        "space units": kept.unit and " ".join([f'"{kept.unit}"'] * ndim),
        "space origin": nrrd.format_vector(affine[:ndim, 3]),
        "sample units": kept.sample_units,
    }
    if kept.measurement_frame is not None and not is_flat:
        fields["measurement frame"] = nrrd.format_matrix(kept.measurement_frame.T + 0.0)
    if count and not image.is_labels and "DWMRI_b-value" not in pairs:
        fields["units"], timing = _timing(image, list_axis, len(axes))
        pairs |= timing
    if description := on_one_line(image.description):
        pairs[DESCRIPTION_KEY] = description
    _write(path, fields, pairs, arrays, threads)


def _vector_kind(kept: NrrdMetadata) -> str:
    return kept.kind if kept.kind and kept.kind.lower() not in ("list", "time", "domain") else "vector"


def _timing(image: Image, axis: int, axis_count: int) -> tuple[str | None, dict[str, str]]:
    """As Slicer's sequences have it."""
    step, start = (float(f"{seconds:.7g}") for seconds in (image.time.step, image.time.start))
    if not (image.time.is_time and step > 0):
        return None, {}
    moments = " ".join(f"{start + step * index:.10g}" for index in range(image.extra_shape[0]))
    names = " ".join('"s"' if index == axis else '""' for index in range(axis_count))
    return names, {f"axis {axis} index type": "numeric", f"axis {axis} index values": moments}


def _write(path: Path, fields: dict[str, object], pairs: dict[str, str], arrays: Iterable[Array], threads: int) -> None:
    lines = [f"{field}: {value}" for field, value in fields.items() if value]
    lines += [f"{key}:={value}" for key, value in pairs.items()]
    path.write_bytes("\n".join(["NRRD0005", *lines, "", ""]).encode(errors="replace"))
    with raw_stream.writing(path, threads, mode="ab", gzipped=True) as file:
        for values in arrays:
            raw_stream.write_array(file, values)
