"""ITK and ANTs files, as text, MATLAB level 4 (.mat) or HDF5 (.h5): blocks of pulls in LPS, linear or not."""

import io
import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import matmul

import numpy as np

from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms import hdf5, mni
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_classes import (
    Block,
    as_step,
    as_text,
    linear_class,
    pull_of,
    spline_with_bulk,
    warp_class,
)
from mipaffine.formats.transforms.matrices import in_plane
from mipaffine.geometry.coordinate_systems import lps_pull
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

_SIGNATURE = "#insight transform file"
_TEXT_KEYS = ("transform", "parameters", "fixedparameters")
_MAT_HEADER = "5i"  # type, rows, columns, imaginary flag, name length
_MAT_HEADER_BYTES = 20
_MAT_TYPES = {0: "<f8", 10: "<f4", 1000: ">f8", 1010: ">f4"}


def recognises(source: FileContent) -> bool:
    if hdf5.is_hdf5(source) or _is_mat(source):
        return True
    return any(line.words.startswith((_SIGNATURE, "transform:")) for line in source.head(None))


def read(source: FileContent, images: ImagePair) -> list[Step]:
    """A composite's blocks are a product, whose last acts first on a point. Other blocks are a list, one a volume."""
    blocks = _blocks(source)
    if spline := spline_with_bulk(blocks, source.path):
        return [spline]
    pulls = [pull_of(block, source.path) for block in blocks if not block.is_composite]
    if not pulls:
        raise source.error(
            "there is no ITK transform in this file; it may be cut off. Check the format, or export it again."
        )
    is_composite = blocks[0].is_composite
    matrices = [pull for pull in pulls if isinstance(pull, TransMatrix)]
    if len(matrices) < len(pulls):
        if len(pulls) > 1 and not is_composite:
            raise source.error("a list of transforms with a warp in it is not supported. Save one, or a composite.")
        return [as_step(pull) for pull in pulls]
    planar = all(matrix.ndim == 2 for matrix in matrices)
    if is_composite:
        matrices = [reduce(matmul, matrices)]
    return [WorldAffine(TransformSeries(map(lps_pull, matrices)), planar=planar)]


def render(affine: WorldAffine, images: ImagePair, name: str) -> str | bytes:
    pulls = in_plane([lps_pull(matrix) for matrix in affine.matrices], affine, images)
    blocks = [Block.affine(pull) for pull in pulls]
    if name.lower().endswith((".h5", ".hdf5")):
        return _render_h5(blocks)
    if name.lower().endswith(".mat"):
        return _render_mat(blocks)
    return as_text(blocks)


def _blocks(source: FileContent) -> list[Block]:
    if hdf5.is_hdf5(source):
        blocks = _parse_h5(source)
    elif _is_mat(source):
        blocks = _parse_mat(source)
    elif mni.recognises(source):
        blocks = [Block.affine(mni.parse(source))]
    else:
        blocks = _parse_text(source)
    if any(block.is_composite for block in blocks[1:]):
        raise source.error("a composite inside a list or another composite is not supported. Flatten it first.")
    return blocks


def _parse_text(source: FileContent) -> list[Block]:
    entries: list[dict[str, Line]] = []
    for line in source.lines():
        key, _, value = line.text.partition(":")
        key = key.strip().lower()
        if key == "transform":
            entries.append({})
        if not entries:
            continue  # a title
        if key in entries[-1] or key not in _TEXT_KEYS:
            raise line.error("this line is not part of an ITK transform; the file may be cut off. Export it again.")
        entries[-1][key] = replace(line, text=value.strip())
    blocks = [_text_block(entry) for entry in entries]
    if blocks:
        last = source.lines(None)[-1]
        lacks_centre = not blocks[-1].fixed and not source.text.endswith("\n") and "Translation" not in blocks[-1].type
        if lacks_centre or "#transform".startswith(last.words.split()[0]):
            raise last.error("the file is cut off here. Copy or export it again.")
    return blocks


def _text_block(entry: dict[str, Line]) -> Block:
    kind = entry["transform"]
    block = Block(kind.text.strip(',;" \t'))
    if block.is_composite:
        return block
    is_warp = warp_class(block.type) is not None
    if not is_warp:
        linear_class(block.type, kind.place)
    if len(entry) < len(_TEXT_KEYS):
        raise kind.error(
            "this transform lacks its Parameters or FixedParameters; the file may be cut off. Export it again."
        )
    parameters = entry["parameters"].many_numbers() if is_warp else entry["parameters"].numbers()
    return Block(block.type, parameters, entry["fixedparameters"].numbers())


def _is_mat(source: FileContent) -> bool:
    return b"\0" in source.data[:4] and bool(re.match(rb"\w*Transform", source.data[_MAT_HEADER_BYTES:100]))


def _parse_mat(source: FileContent) -> list[Block]:
    """Not scipy.io.loadmat, which keeps only the last of a list's equally named vectors."""
    cut_off = source.error("this ITK .mat file is cut off or damaged. Copy or export it again.")
    data = source.data
    vectors = []
    at = 0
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


def _render_mat(blocks: Sequence[Block]) -> bytes:
    parts = []
    for block in blocks:
        for name, values in ((block.type, block.parameters), ("fixed", block.fixed)):
            parts.append(struct.pack("<" + _MAT_HEADER, 0, len(values), 1, 0, len(name) + 1))
            parts.append(name.encode() + b"\0")
            parts.append(np.array(values, "<f8").tobytes())
    return b"".join(parts)


def _parse_h5(source: FileContent) -> list[Block]:
    with hdf5.opened(source, "an ITK transform") as file:
        groups = file["TransformGroup"]
        names = groups.names()
        if not all(re.fullmatch(r"[0-9]{1,9}", name) for name in names):
            raise groups.damaged("its transforms are not numbered")
        names.sort(key=int)
        if names and int(names[-1]) - int(names[0]) >= len(names):
            raise groups.damaged("one of its numbered transforms is missing")
        return [_h5_block(groups[name]) for name in names]


def _h5_block(group: hdf5.Node) -> Block:
    block = Block(group["TransformType"].text())
    if block.is_composite:
        return block
    is_warp = warp_class(block.type) is not None
    if not is_warp:
        linear_class(block.type, group.source.path)
    stored = _h5_dataset(group, "Parameters")
    parameters = stored.many_numbers() if is_warp else stored.few_numbers()
    return Block(block.type, parameters, _h5_dataset(group, "FixedParameters").few_numbers().tolist())


def _h5_dataset(group: hdf5.Node, name: str) -> hdf5.Node:
    """Some releases of ITK misspelt the names."""
    return group[f"Transform{name}" if f"Transform{name}" in group.names() else f"Tranform{name}"]


def _render_h5(blocks: Sequence[Block]) -> bytes:
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        for index, block in enumerate(blocks):
            group = file.create_group(f"TransformGroup/{index}")
            group.create_dataset("TransformType", data=[block.type], dtype=h5py.string_dtype("ascii"))
            group["TransformParameters"] = np.array(block.parameters, np.float64)
            group["TransformFixedParameters"] = np.array(block.fixed, np.float64)
    return buffer.getvalue()
