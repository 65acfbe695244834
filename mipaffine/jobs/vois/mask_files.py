"""VOI files to one label image, or to a folder with a mask for each VOI."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from mipaffine._support.choices import FillRule, PointSpace
from mipaffine.errors import MipaffineError, OptionError, collecting_warnings, option
from mipaffine.formats.atomic import atomic_folder
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.nifti import writer
from mipaffine.formats.images.nifti.header import INTENT_CODES, intent_of, with_intent
from mipaffine.formats.images.registry import looks_like_image, open_image, save_image
from mipaffine.jobs.vois.io import drawn_image, load_vois
from mipaffine.jobs.vois.masks import Filler, chosen_vois, filler, label_values, mask_image
from mipaffine.sampling.engine import thread_count
from mipaffine.voi.model import Voi

_ENDING = ".nii.gz"
_MARK = "mipaffine mask"  # in intent_name: only a folder of these is ever replaced
_LONGEST_STEM = 120  # bytes
_DEVICES = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9])(\.|$)", re.I)


def fill_files(
    paths: Sequence[Path],
    output: Path,
    image: Path,
    *,
    series: str | None,
    roi: Sequence[str],
    split: bool,
    fill_gaps: bool,
    fill_rule: FillRule | None,
    points_space: PointSpace | None,
    mipav_flip: bool,
    force: bool,
) -> list[tuple[str, str]]:
    """Returns each VOI's label or file, and its name."""
    header = drawn_image(image, series, paths)
    assert header
    vois = [voi for path in paths for voi in load_vois(path, header, points_space=points_space, mipav_flip=mipav_flip)]
    vois = chosen_vois(vois, roi, ", ".join(map(str, paths)))
    fill_voi = filler(header, fill_gaps, fill_rule, mipav_flip)
    places: Sequence[object]
    if split:
        places = _save_masks(vois, header, output, fill_voi, force=force)
    else:
        places = labels = label_values(vois)
        save_image(mask_image(vois, header, labels, fill_voi), output, force=force, threads=thread_count())
    return [(str(place), voi.name) for place, voi in zip(places, vois, strict=True)]


def _save_masks(vois: Sequence[Voi], image: Image, folder: Path, fill_voi: Filler, *, force: bool) -> list[Path]:
    if looks_like_image(folder):
        raise OptionError(
            f"{folder}: {option('split', True)} writes a folder with a file for each VOI. Give a name with no ending."
        )
    names = _file_names(vois)
    is_empty = folder.is_dir() and not any(folder.iterdir())
    with atomic_folder(folder, force=force or is_empty, is_replaceable=_holds_only_masks) as staged:
        for voi, name in zip(vois, names, strict=True):
            mask = mask_image([voi], image, [1], fill_voi)
            writer.write(with_intent(mask, INTENT_CODES[mask.kind], _MARK), staged / name, thread_count())
    return [folder / name for name in names]


def _file_names(vois: Sequence[Voi]) -> list[str]:
    """Each VOI's name as far as every file system takes it, and distinct even where letter case does not count."""
    names = []
    taken = set()
    for voi in vois:
        text = "".join(c if c.isprintable() and c not in '<>:"/\\|?*' else "_" for c in voi.name)
        stem = unicodedata.normalize("NFC", text).encode()[:_LONGEST_STEM].decode(errors="ignore").strip(". ") or "VOI"
        if _DEVICES.match(stem) or stem.startswith("-"):
            stem = f"_{stem}"
        name = stem
        copy = 1
        while name.casefold() in taken:
            copy += 1
            name = f"{stem}_{copy}"
        taken.add(name.casefold())
        names.append(name + _ENDING)
    return names


def _holds_only_masks(folder: Path) -> bool:
    try:
        with collecting_warnings():
            return all(
                path.name.endswith(_ENDING) and intent_of(open_image(path, header_only=True))[1] == _MARK
                for path in folder.iterdir()
            )
    except MipaffineError:
        return False
