"""ITK and ANTs files, as text, .mat or .h5: pulls in LPS."""

from dataclasses import replace
from functools import reduce
from operator import matmul

from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms import itk_binary, mni
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_classes import Block, as_text, linear_class, pull_of, warp_class
from mipaffine.formats.transforms.rendering import in_plane
from mipaffine.geometry.coordinate_systems import lps_pull
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine

_SIGNATURE = "#insight transform file"


def recognises(source: FileContent) -> bool:
    if itk_binary.is_h5(source) or itk_binary.is_mat(source):
        return True
    return any(line.words.startswith((_SIGNATURE, "transform:")) for line in source.head(None))


def blocks_of(source: FileContent, with_warps: bool = False) -> list[Block]:
    if itk_binary.is_h5(source):
        blocks = itk_binary.parse_h5(source, with_warps)
    elif itk_binary.is_mat(source):
        blocks = itk_binary.parse_mat(source)
    elif mni.recognises(source):
        blocks = [Block.affine(mni.parse(source))]
    else:
        blocks = _parse_text(source, with_warps)
    if any(block.is_composite for block in blocks[1:]):
        raise source.error("a composite inside a list or another composite is not supported. Flatten it first.")
    return blocks


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    blocks = blocks_of(source)
    is_composite = bool(blocks) and blocks[0].is_composite
    pulls = [pull_of(block, source.path) for block in blocks[is_composite:]]
    if not pulls:
        raise source.error(
            "there is no ITK transform in this file; it may be cut off. Check the format, or export it again."
        )
    planar = all(pull.ndim == 2 for pull in pulls)
    if is_composite:
        pulls = [reduce(matmul, pulls)]
    return WorldAffine(TransformSeries(map(lps_pull, pulls)), planar=planar)


def render(affine: WorldAffine, images: ImagePair, name: str) -> str | bytes:
    blocks = [Block.affine(pull) for pull in in_plane(list(map(lps_pull, affine.matrices)), affine, images)]
    if name.lower().endswith((".h5", ".hdf5")):
        return itk_binary.render_h5(blocks)
    return itk_binary.render_mat(blocks) if name.lower().endswith(".mat") else as_text(blocks)


def _parse_text(source: FileContent, with_warps: bool) -> list[Block]:
    fields: list[dict[str, Line]] = []
    for line in source.lines():
        key, _, value = line.text.partition(":")
        key = key.strip().lower()
        if key == "transform":
            fields.append({})
        if fields and (key in fields[-1] or key not in ("transform", "parameters", "fixedparameters")):
            raise line.error("this line is not part of an ITK transform; the file may be cut off. Export it again.")
        if fields:
            fields[-1][key] = replace(line, text=value.strip())
    blocks = [_block(each, with_warps) for each in fields]
    if blocks:
        last = source.lines(None)[-1]
        lacks_centre = not blocks[-1].fixed and not source.text.endswith("\n") and "Translation" not in blocks[-1].type
        if lacks_centre or "#transform".startswith(last.words.split()[0]):
            raise last.error("the file is cut off here. Copy or export it again.")
    return blocks


def _block(fields: dict[str, Line], with_warps: bool) -> Block:
    kind = fields["transform"]
    block = Block(kind.text.strip(',;" \t'))
    if block.is_composite:
        return block
    if not (is_warp := with_warps and warp_class(block.type)):
        linear_class(block.type, kind.place)
    if len(fields) < 3:
        raise kind.error(
            "this transform lacks its Parameters or FixedParameters; the file may be cut off. Export it again."
        )
    parameters = fields["parameters"].many_numbers() if is_warp else fields["parameters"].numbers()
    return Block(block.type, parameters, fields["fixedparameters"].numbers())
