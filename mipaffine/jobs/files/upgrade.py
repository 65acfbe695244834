"""Write a MIPAV matrix or VOI of an earlier release again, in the frame that MIPAV really has."""

from dataclasses import replace
from pathlib import Path

from mipaffine.errors import FormatError, OptionError, option
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import open_image
from mipaffine.formats.mipav_releases import MARK, as_read_by
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import only_affine
from mipaffine.formats.transforms.mipav import with_spacing
from mipaffine.formats.transforms.registry import open_transform, write_transform
from mipaffine.formats.vois import MIPAV_LEGACY, MIPAV_XML, format_named_by
from mipaffine.formats.vois.registry import has_voi_ending, prepare_vois, read_vois
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.jobs.transforms.building import chain_ends
from mipaffine.jobs.transforms.placement import shared_series

_MIPAV_VOIS = (MIPAV_XML, MIPAV_LEGACY)


def upgrade(
    old: Path,
    new: Path,
    release: str,
    image: Path,
    reference: Path | None,
    *,
    series: str | None,
    mipav_flip: bool,
    force: bool,
) -> None:
    """`image` is the one that a VOI lies on, or that a matrix starts from."""
    own_series, like = shared_series(series, image, reference)
    moving = open_image(image, header_only=True, series=own_series)
    if old.is_dir() or has_voi_ending(old):
        if reference:
            raise OptionError(f"{old}: a VOI lies on one image. Leave out {option('reference')}.")
        _upgrade_vois(VoiFile(old, moving, mipav_flip=mipav_flip), new, as_read_by(release, moving), force)
    else:
        fixed = chain_ends(moving, like, mipav_flip).reference or moving
        _upgrade_matrix(old, new, release, (moving, fixed), mipav_flip, force)


def _upgrade_vois(old: VoiFile, new: Path, former: Image, force: bool) -> None:
    members = sorted(old.path.iterdir()) if old.path.is_dir() else [old.path]
    paths = [path for path in members if format_named_by(path) in _MIPAV_VOIS and not path.name.startswith(".")]
    if not paths:
        raise _not_mipavs(old.path)
    for path in paths:
        _refuse_marked(path, replace(old, path=path).read_text())
    write = prepare_vois(read_vois(replace(old, image=former)), replace(old, path=new), force=force)
    if write:
        write()


def _upgrade_matrix(old: Path, new: Path, release: str, ends: tuple[Image, Image], flip: bool, force: bool) -> None:
    file = open_transform(old, None)
    if not file.format.in_mipav_frame:
        raise _not_mipavs(old)
    _refuse_marked(old, file.sources[0].text)
    moving, reference = ends
    former = as_read_by(release, reference)
    affine = only_affine(file.read(ImagePair(as_read_by(release, moving), former, flip)), old)
    if affine.settings:
        scale = reference.mipav_frame(flip).spacing / former.mipav_frame(flip).spacing
        affine = replace(affine, settings=with_spacing(affine.settings, scale * affine.settings.spacing))
    # As the default, the reference gives its frame and leaves the stored grid alone.
    images = ImagePair(moving, None, flip, default=reference)
    write_transform(affine, new, "mipav" if new.suffix == old.suffix else None, images, force=force)


def _refuse_marked(path: Path, text: str) -> None:
    if MARK in text:
        raise FormatError(f"{path}: this is in MIPAV's true frame already, and an upgrade would move it. Use it as is.")


def _not_mipavs(path: Path) -> FormatError:
    return FormatError(f"{path}: only MIPAV's .mtx, .xml and .voi files need an upgrade. Use this one as it is.")
