"""Transform files: text, binary or DICOM, with matrices or warps. Warps that are kept as images are in formats/warps.

A format is one row of `FORMATS`, which names its `Reader` and its `Writer`: a module, or an object where several small
formats share a module. Nothing heavy is imported here, since the command's --help reads the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar

from mipaffine._support.records import record
from mipaffine.formats.format import Format, OnFirstUse

if TYPE_CHECKING:
    from mipaffine.formats import transforms as modules
    from mipaffine.formats.transforms import (  # noqa: F401
        afni,
        bare,
        dicom,
        elastix,
        freesurfer,
        fsl,
        itk,
        mipav,
        mni,
        motion,
        plastimatch,
        proj,
    )  # fmt: skip
    from mipaffine.formats.transforms.content import FileContent
    from mipaffine.formats.transforms.image_pair import ImagePair
    from mipaffine.geometry.world_affine import WorldAffine
    from mipaffine.warps.steps import Step
else:
    modules = OnFirstUse(__name__)

Source_contra = TypeVar("Source_contra", contravariant=True)


class Reader(Protocol[Source_contra]):
    def recognises(self, source: Source_contra) -> bool:
        """Whether the content itself says that it is in this format."""

    def read(self, source: Source_contra, images: ImagePair) -> list[Step]:
        """In the order in which the image moves. A file with no warp in it gives one step."""


class Writer(Protocol):
    def render(self, affine: WorldAffine, images: ImagePair, name: str) -> str | bytes | list[str]:
        """The file's content, or the texts of a folder. `affine` holds nothing that the format's row rules out."""


@record
class TransformFormat(Format[Reader["FileContent"], Writer]):
    """Its name is its prefix. Its endings choose it for an output; an input is told by its content."""

    aliases: tuple[str, ...] = ()
    holds_series: bool = False
    holds_warps: bool = False
    holds_time: bool = False
    holds_singular: bool = False
    needs_images: bool = False
    """Whether no file of it has a meaning in the world without an image."""
    in_mipav_frame: bool = False
    """Its grid is then a wish for the output, not a record of an image."""
    cancelling_frame: str | None = None
    """The frame that it shares with its package's warps, so that the image between the two need not be known."""
    included_files: Callable[[FileContent], list[Path]] | None = None
    """Gives the other files that one names and applies."""


# In the order of recognition.
FORMATS = (
    TransformFormat("dicom", (), lambda: modules.dicom, holds_warps=True),
    TransformFormat(
        "itk",
        (".tfm", ".h5", ".hdf5"),
        lambda: modules.itk,
        lambda: modules.itk,
        aliases=("ants",),
        holds_series=True,
        holds_warps=True,
    ),
    TransformFormat(
        "elastix",
        (),
        lambda: modules.elastix,
        lambda: modules.elastix,
        holds_warps=True,
        included_files=lambda source: modules.elastix.earlier_files(source),
    ),
    TransformFormat("plastimatch", (), lambda: modules.plastimatch, holds_warps=True),
    TransformFormat(
        "lta", (".lta",), lambda: modules.freesurfer.Lta(), lambda: modules.freesurfer.Lta(), aliases=("freesurfer",)
    ),
    TransformFormat("mni", (".xfm",), lambda: modules.mni, lambda: modules.mni),
    TransformFormat(
        "proj", (".proj",), lambda: modules.proj, lambda: modules.proj, holds_time=True, holds_singular=True
    ),
    TransformFormat(
        "tkreg", (), lambda: modules.freesurfer.Tkreg(), lambda: modules.freesurfer.Tkreg(), needs_images=True
    ),
    TransformFormat(
        "mipav",
        (".mtx",),
        lambda: modules.mipav,
        lambda: modules.mipav,
        holds_series=True,
        needs_images=True,
        in_mipav_frame=True,
    ),
    TransformFormat("mrtrix", (), lambda: modules.bare.MRTRIX, lambda: modules.bare.MRTRIX),
    TransformFormat(
        "afni", (".1d",), lambda: modules.afni, lambda: modules.afni, holds_series=True, cancelling_frame="AFNI"
    ),
    TransformFormat(
        "fsl",
        (),
        lambda: modules.fsl,
        lambda: modules.fsl,
        aliases=("flirt", "fnirt"),
        holds_series=True,
        needs_images=True,
        cancelling_frame="FSL",
    ),
    TransformFormat("niftyreg", (), lambda: modules.bare.NIFTYREG, lambda: modules.bare.NIFTYREG),
    TransformFormat("greedy", (), lambda: modules.bare.GREEDY, lambda: modules.bare.GREEDY),
    TransformFormat("c3d", (), lambda: modules.bare.C3D, lambda: modules.bare.C3D),
    TransformFormat("ras", (), lambda: modules.bare.RAS, lambda: modules.bare.RAS, holds_series=True),
    TransformFormat("mcflirt", (), lambda: modules.motion.Mcflirt(), needs_images=True, cancelling_frame="FSL"),
    TransformFormat("spm", (), lambda: modules.motion.Spm()),
)
BY_NAME = {row.name: row for row in FORMATS}
WRITTEN = tuple(row.name for row in FORMATS if row.writer)
ALIASES = dict(sorted((alias, row.name) for row in FORMATS for alias in row.aliases))

# "freesurfer" names a package with three formats of matrices. Its warps, which are images, keep that name.
_FREESURFER_BY_SUFFIX = {".dat": "tkreg", ".xfm": "mni"} | dict.fromkeys((".mgz", ".mgh", ".nii", ".gz"), "freesurfer")


def unaliased(word: str, suffix: str = "") -> str:
    """Our name for the format that a user's word means, in a file with that suffix."""
    word = word.lower()
    if word == "freesurfer" and suffix.lower() in _FREESURFER_BY_SUFFIX:
        return _FREESURFER_BY_SUFFIX[suffix.lower()]
    return ALIASES.get(word, word)
