"""Recognise, read and write VOI files."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from mipaffine.errors import TooLargeError, accessing
from mipaffine.formats.atomic import atomic_folder, atomic_output, check_folder, check_writable, contents
from mipaffine.formats.dicom.identity import is_dicom_file, starts_as_dicom
from mipaffine.formats.images.registry import ImageLike, looks_like_image
from mipaffine.formats.text import decoder
from mipaffine.formats.vois import FORMATS, MIPAV_XML, POINT_TABLE, RTSTRUCT, VoiFormat, format_named_by
from mipaffine.formats.vois.rendering import without_splines
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import drawn_on, report_outside

RegionLike: TypeAlias = ImageLike | Voi | Sequence[Voi]
"""A mask, a file of VOIs, or VOIs."""


_ENDINGS = [ending for row in FORMATS for ending in row.endings]


def read_vois(file: VoiFile) -> list[Voi]:
    with accessing(file.path):
        if file.path.exists() and _is_image(file.path):
            raise file.error(
                "this is an image, not a VOI file. Move a mask with `resample --interp label`, or outline it with "
                "`voi trace`."
            )
        paths = _members(file) if file.path.is_dir() else [file.path]
    try:
        vois = [voi for path in paths for voi in _format_of(path).reader().read(replace(file, path=path))]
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
        vois = [drawn_on(voi, file.image.grid) for voi in vois]
        report_outside(vois, file.image.grid, "they are written all the same, unless they are resliced")

    row = format_named_by(path) or MIPAV_XML
    assert row.writer
    if row.splines != "whole":
        vois = without_splines(vois, file, keeps_points=row.splines == "control points")
    groups = {path: vois} if path.suffix else {path / _member_name(i, voi): [voi] for i, voi in enumerate(vois)}
    files = {}
    for name, group in groups.items():
        if content := row.writer().render(group, replace(file, path=name)):
            files[name] = content.encode(errors="replace") if isinstance(content, str) else content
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
        from mipaffine.formats.dicom.headers import read_header

        return read_header(path).kind == "RT Structure Set"
    return has_voi_ending(path) and not _is_image(path)


def _is_image(path: Path) -> bool:
    if path.suffix.lower() == ".xml" and path.is_file():
        return bool(re.search(r"<(\w+:)?image[\s>]", decoder.decode(_start(path)), re.I))
    return looks_like_image(path) and not has_voi_ending(path)


def series_named_by(path: Path) -> list[str]:
    """The UIDs of the series that a structure set was drawn on."""
    if not is_dicom_file(path):
        return []
    from mipaffine.formats.vois import rtstruct

    return rtstruct.series_named_by(path)


def has_voi_ending(path: Path) -> bool:
    return format_named_by(path) is not None


def _start(path: Path) -> bytes:
    with accessing(path), path.open("rb") as opened:
        return opened.read(4096)


def _format_of(path: Path) -> VoiFormat:
    start = _start(path)
    if starts_as_dicom(start):
        return RTSTRUCT
    text = decoder.decode(start)
    marked = (row for row in FORMATS if row.signature and re.match(row.signature, text, re.I))
    return next(marked, format_named_by(path) or POINT_TABLE)


def _member_name(index: int, voi: Voi) -> str:
    return f"{index + 1:03}_{re.sub(r'[^A-Za-z0-9_-]+', '_', voi.name)[:60]}.xml"


def _members(file: VoiFile) -> list[Path]:
    paths = sorted(p for p in file.path.iterdir() if p.suffix.lower() in (".xml", ".voi") and p.name[0] != ".")
    paths = [path for path in paths if not _is_image(path)]
    if not paths:
        raise file.error("this folder holds no MIPAV VOIs (.xml or .voi). Give a VOI file.")
    return paths


def _holds_only_vois(folder: Path) -> bool:
    return all(re.fullmatch(r"[0-9]{3,}_.*\.xml", path.name) for path in contents(folder))
