"""VOI files to one label image, or to a folder with a mask for each VOI."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from mipaffine._support.choices import PointSpace
from mipaffine.errors import MipaffineError, OptionError, collecting_warnings, option
from mipaffine.formats.atomic import atomic_folder, check_folder, contents
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti import writer
from mipaffine.formats.images.nifti.header import INTENT_CODES, intent_of, with_intent
from mipaffine.formats.images.registry import check_output, looks_like_image, open_image, save_image
from mipaffine.jobs.vois.filling import Filling
from mipaffine.jobs.vois.io import image_under, load_vois
from mipaffine.jobs.vois.masks import chosen_vois
from mipaffine.sampling.engine import thread_count
from mipaffine.voi.model import Voi

_ENDING = ".nii.gz"
_MARK = "mipaffine mask"  # in intent_name: only a folder of these is ever replaced
_LONGEST_STEM = 120  # bytes
_REFUSED_IN_NAMES = '<>:"/\\|?*'
_DEVICES = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\.|$)", re.I)


def fill_files(
    paths: Sequence[Path],
    output: Path,
    image: Path,
    filling: Filling,
    *,
    series: str | None,
    roi: Sequence[str],
    split: bool,
    points_space: PointSpace | None,
    force: bool,
) -> list[tuple[str, str]]:
    """Returns each VOI's label, volume or file, and its name."""
    if not split:
        check_output(output, force=force)
    elif looks_like_image(output):
        raise OptionError(
            f"{output}: {option('split', True)} writes a folder, one file for each VOI. Give a name with no extension."
        )
    else:
        check_folder(output, force=force, is_replaceable=_holds_only_masks)
    header = image_under(paths, image, series)
    vois: list[Voi] = []
    for path in paths:
        vois += load_vois(path, header, points_space=points_space, mipav_flip=filling.mipav_flip)
    vois = chosen_vois(vois, roi, ", ".join(map(str, paths)))
    places: Sequence[object]
    if split:
        places = _save_masks(vois, header, output, filling, force=force)
    else:
        places = filling.places(vois)
        save_image(filling.mask(vois, header), output, force=force, threads=thread_count())
    return [(str(place), voi.name) for place, voi in zip(places, vois, strict=True)]


def _save_masks(vois: Sequence[Voi], image: Image, folder: Path, filling: Filling, *, force: bool) -> list[Path]:
    names = _file_names(vois)
    with atomic_folder(folder, force=force, is_replaceable=_holds_only_masks) as staged:
        for voi, name in zip(vois, names, strict=True):
            mask = filling.mask([voi], image, labels=[1])
            writer.write(with_intent(mask, INTENT_CODES[mask.kind], _MARK), staged / name, thread_count())
    return [folder / name for name in names]


def _file_names(vois: Sequence[Voi]) -> list[str]:
    """Each VOI's name as far as every file system takes it, and distinct even where letter case does not count."""
    names = []
    taken = set()
    for voi in vois:
        stem = _safe_stem(voi.name)
        name = stem
        copy = 1
        while name.casefold() in taken:
            copy += 1
            name = f"{stem}_{copy}"
        taken.add(name.casefold())
        names.append(name + _ENDING)
    return names


def _safe_stem(name: str) -> str:
    text = "".join(char if char.isprintable() and char not in _REFUSED_IN_NAMES else "_" for char in name)
    shortened = unicodedata.normalize("NFC", text).encode()[:_LONGEST_STEM].decode(errors="ignore")
    stem = shortened.strip(". ") or "VOI"
    return f"_{stem}" if _DEVICES.match(stem) or stem.startswith("-") else stem


def _holds_only_masks(folder: Path) -> bool:
    try:
        with collecting_warnings():
            return all(
                path.name.endswith(_ENDING) and intent_of(open_image(path, header_only=True))[1] == _MARK
                for path in contents(folder)
            )
    except MipaffineError:
        return False
