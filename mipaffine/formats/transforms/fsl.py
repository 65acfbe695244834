"""FLIRT's matrices: bare pushes between two images' scaled voxels."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mipaffine.formats.transforms import bare
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import format_rows
from mipaffine.geometry.coordinate_systems import fsl_frame
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


def recognises(source: FileContent) -> bool:
    """Nothing in the file says that it is FSL's."""
    return False


def read(source: FileContent, images: ImagePair) -> list[Step]:
    matrices = bare.parse(source)
    moving, reference = map(fsl_frame_of, images.both(f"{source.path}: an FSL matrix"))
    return [WorldAffine(reference.inv() @ matrices @ moving)]


def render(affine: WorldAffine, images: ImagePair, name: str) -> str | list[str]:
    """A series becomes a folder, as MCFLIRT writes it."""
    moving, reference = map(fsl_frame_of, images.both(f"{name}: an FSL matrix"))
    files = [format_rows(matrix) for matrix in reference @ affine.matrices @ moving.inv()]
    return files if len(files) > 1 else files[0]


def fsl_frame_of(image: Image) -> TransMatrix:
    """FSL scales by the header's pixdim, even where the sform's columns have other lengths."""
    return fsl_frame(image.grid, image.stated_spacing)
