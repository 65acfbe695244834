"""Recognise, read and write VOI files."""

import importlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from mipaffine.errors import TooLargeError, accessing
from mipaffine.formats.atomic import atomic_folder, atomic_output, check_folder, check_writable
from mipaffine.formats.dicom.marks import is_dicom_file, starts_as_dicom
from mipaffine.formats.images.registry import looks_like_image
from mipaffine.formats.text import decoder
from mipaffine.formats.vois import FORMATS
from mipaffine.formats.vois.rendering import without_splines
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import drawn_on, report_outside

_ENDINGS = [ending for row in FORMATS for ending in row.endings]
_BY_SUFFIX = {ending[ending.rindex(".") :]: row.module for row in FORMATS for ending in row.endings}


def read_vois(file: VoiFile) -> list[Voi]:
    with accessing(file.path):
        if file.path.exists() and _is_image(file.path):
            raise file.error(
                "this is an image, not a VOI file. Move a mask with `resample --interp label`, or outline it with "
                "`voi trace`."
            )
        paths = _members(file) if file.path.is_dir() else [file.path]
    try:
        vois = [voi for path in paths for voi in _module(_format_of(path)).read(replace(file, path=path))]
    except MemoryError:
        raise TooLargeError(f"{file.path}: reading it ran out of memory. Check it, or split it.") from None
    return [drawn_on(voi, file.image.grid) for voi in vois] if file.image else vois


def prepare_vois(vois: Sequence[Voi], file: VoiFile, *, force: bool) -> Callable[[], None] | None:
    """Do all that can be refused, and return what writes the file, if any. A name with no ending is a folder of XML."""
    path = file.path
    if path.suffix and not has_voi_ending(path):
        raise file.error(
            f"the name does not give a VOI format. End it in {', '.join(_ENDINGS[:-1])} or {_ENDINGS[-1]}."
        )
    if path.suffix:
        check_writable(path, force=force)
    else:
        check_folder(path, force=force, is_replaceable=_holds_only_vois)
    if file.image:
        report_outside(vois, file.image.grid, "they are written all the same, unless they are resliced")

    if _BY_SUFFIX.get(path.suffix.lower()) != "markups":
        vois = without_splines(vois, file, keeps_points=path.suffix.lower() in (".csv", ".tsv", ".fcsv"))
    if path.suffix:
        contents = {path: _module(_BY_SUFFIX[path.suffix.lower()]).render(vois, file)}
    else:
        names = [path / f"{i + 1:03}_{re.sub(r'[^A-Za-z0-9_-]+', '_', v.name)[:60]}.xml" for i, v in enumerate(vois)]
        contents = {
            n: _module("mipav_xml").render([v], replace(file, path=n)) for n, v in zip(names, vois, strict=True)
        }
    files = {name: c.encode(errors="replace") if isinstance(c, str) else c for name, c in contents.items() if c}
    if not files and os.path.lexists(path):
        raise file.error("there is nothing to write, and the file of this name would pass for the result. Remove it.")

    def write() -> None:
        if path.suffix:
            with atomic_output(path, force=force) as staged:
                staged.write_bytes(files[path])
        else:
            with atomic_folder(path, force=force, is_replaceable=_holds_only_vois) as staged:
                for name, xml in files.items():
                    (staged / name.name).write_bytes(xml)

    return write if files else None


def is_voi(path: Path) -> bool:
    """Going by its name, or for DICOM by its class."""
    if is_dicom_file(path):
        from mipaffine.formats.dicom.headers import parsing, read_header

        with parsing(path):
            return read_header(path).kind == "RT Structure Set"
    return has_voi_ending(path) and not _is_image(path)


def _is_image(path: Path) -> bool:
    if path.suffix.lower() == ".xml" and path.is_file():
        return bool(re.search(r"<(\w+:)?image[\s>]", decoder.decode(_start(path)), re.I))
    return looks_like_image(path) and not has_voi_ending(path)


def series_named_by(path: Path) -> list[str]:
    """The UIDs of the series that a structure set was drawn on."""
    uids: list[str] = _module("rtstruct").series_named_by(path) if is_dicom_file(path) else []
    return uids


def has_voi_ending(path: Path) -> bool:
    return path.suffix.lower() in _BY_SUFFIX


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{name}")


def _start(path: Path) -> bytes:
    with accessing(path), path.open("rb") as opened:
        return opened.read(4096)


def _format_of(path: Path) -> str:
    start = _start(path)
    if starts_as_dicom(start):
        return "rtstruct"
    marked = (row.module for row in FORMATS if row.signature and re.match(row.signature, decoder.decode(start), re.I))
    return next(marked, _BY_SUFFIX.get(path.suffix.lower(), "point_table"))


def _members(file: VoiFile) -> list[Path]:
    paths = sorted(p for p in file.path.iterdir() if p.suffix.lower() in (".xml", ".voi") and p.name[0] != ".")
    paths = [path for path in paths if not _is_image(path)]
    if not paths:
        raise file.error("this folder holds no MIPAV VOIs (.xml or .voi). Give a VOI file.")
    return paths


def _holds_only_vois(folder: Path) -> bool:
    return all(re.fullmatch(r"[0-9]{3,}_.*\.xml", path.name) for path in folder.iterdir())
