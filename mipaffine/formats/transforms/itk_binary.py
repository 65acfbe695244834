"""ITK's two binary containers: MATLAB level 4 (.mat) and HDF5 (.h5)."""

import io
import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from mipaffine._support.memory import require_memory
from mipaffine.errors import MipaffineError
from mipaffine.formats.transforms.content import HDF5_SIGNATURE, FileContent
from mipaffine.formats.transforms.itk_classes import Block, linear_class, warp_class

_MAT_HEADER = "5i"  # type, rows, columns, imaginary flag, name length
_MAT_HEADER_BYTES = 20
_MAT_TYPES = {0: "<f8", 10: "<f4", 1000: ">f8", 1010: ">f4"}
_MOST_PARAMETERS = 64
_MOST_SHRINKS = 1100  # by deflate
_H5_FIELDS = ("Parameters", "FixedParameters")


def is_mat(source: FileContent) -> bool:
    return b"\0" in source.data[:4] and bool(re.match(rb"\w*Transform", source.data[_MAT_HEADER_BYTES:100]))


def is_h5(source: FileContent) -> bool:
    return source.data.startswith(HDF5_SIGNATURE)


def parse_mat(source: FileContent) -> list[Block]:
    """Not scipy.io.loadmat, which keeps only the last of a list's equally named vectors."""
    cut_off = source.error("this ITK .mat file is cut off or damaged. Copy or export it again.")
    data, at, vectors = source.data, 0, []
    while at < len(data):
        if at + _MAT_HEADER_BYTES > len(data):
            raise cut_off
        order = "<" if int.from_bytes(data[at : at + 4], "little") in _MAT_TYPES else ">"
        kind, rows, columns, imaginary, name_length = struct.unpack_from(order + _MAT_HEADER, data, at)
        if kind not in _MAT_TYPES or imaginary or min(rows, columns, name_length) < 0:
            raise cut_off
        start = at + _MAT_HEADER_BYTES + name_length
        name = data[at + _MAT_HEADER_BYTES : start].rstrip(b"\0").decode("latin-1")
        at = start + rows * columns * np.dtype(_MAT_TYPES[kind]).itemsize
        if at > len(data):
            raise cut_off
        vectors.append((name, np.frombuffer(data[start:at], _MAT_TYPES[kind]).tolist()))
    if len(vectors) % 2:
        raise cut_off
    return [Block(name, values, fixed) for (name, values), (_, fixed) in zip(vectors[::2], vectors[1::2], strict=True)]


def render_mat(blocks: Sequence[Block]) -> bytes:
    return b"".join(
        struct.pack("<" + _MAT_HEADER, 0, len(values), 1, 0, len(name) + 1)
        + name.encode()
        + b"\0"
        + np.array(values, "<f8").tobytes()
        for block in blocks
        for name, values in ((block.type, block.parameters), ("fixed", block.fixed))
    )


def parse_h5(source: FileContent, with_warps: bool) -> list[Block]:
    import h5py

    try:
        with h5py.File(source.path, "r", locking=False) as file:
            groups = file["TransformGroup"]
            return [_h5_block(groups[name], source, with_warps) for name in sorted(groups, key=int)]
    except MipaffineError:
        raise
    except Exception as error:  # h5py raises half a dozen built-in types for a damaged file
        raise source.error(
            f"this HDF5 file is cut off, or is not an ITK transform ({error}). Export it again."
        ) from None


def render_h5(blocks: Sequence[Block]) -> bytes:
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        for index, block in enumerate(blocks):
            group = file.create_group(f"TransformGroup/{index}")
            group.create_dataset("TransformType", data=[block.type], dtype=h5py.string_dtype("ascii"))
            for field, values in zip(_H5_FIELDS, block[1:], strict=True):
                group[f"Transform{field}"] = np.array(values, np.float64)
    return buffer.getvalue()


def _h5_block(group: Any, source: FileContent, with_warps: bool) -> Block:
    block = Block(np.ravel(_small(group["TransformType"]))[0].decode().rstrip("\0"))
    if block.is_composite:
        return block
    # Some releases of ITK misspelt the names.
    names = (f"Transform{field}" if f"Transform{field}" in group else f"Tranform{field}" for field in _H5_FIELDS)
    if with_warps and warp_class(block.type):
        parameters, fixed = (group[name] for name in names)
        require_stored(parameters, source.path)
        return Block(
            block.type, np.ravel(parameters.astype(np.float32)[()]), np.ravel(_small(fixed)).astype(np.float64).tolist()
        )
    linear_class(block.type, source.path)  # before a displacement field's gigabytes are read
    return Block(block.type, *(np.ravel(_small(group[name])).astype(np.float64).tolist() for name in names))


def require_stored(dataset: Any, path: object) -> None:
    """Refuse a dataset that claims more than the file holds, or whose values are in other files."""
    if dataset.external or dataset.is_virtual or dataset.nbytes > _MOST_SHRINKS * dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name} does not hold its {dataset.size:,} values")
    require_memory(4 * dataset.size, f"{path}: the field", "Check the file.")


def _small(dataset: Any) -> Any:
    if dataset.size > _MOST_PARAMETERS or dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} is not a short list of values")
    return dataset[()]
