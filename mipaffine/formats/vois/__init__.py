"""Read and write VOI files. A format is one module, with `read` and `render`, and one row of `FORMATS`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType

from mipaffine.errors import TooLargeError, accessing
from mipaffine.formats import text
from mipaffine.formats.atomic import atomic_folder, atomic_output, check_folder, check_writable
from mipaffine.formats.vois import fcsv, markups, mipav_legacy, mipav_xml, point_table, rtstruct
from mipaffine.formats.vois.common import Context
from mipaffine.voi.model import Voi
from mipaffine.voi.slices import drawn_on, report_outside

FORMATS = {
    ".xml": mipav_xml,
    ".voi": mipav_legacy,
    ".fcsv": fcsv,
    ".json": markups,
    ".csv": point_table,
    ".tsv": point_table,
    ".dcm": rtstruct,
}

_SIGNATURES = {
    r"\s*<": mipav_xml,
    r"\s*\{": markups,
    r"\s*MIPAV (VOI|PTS) FILE": mipav_legacy,
    r'[\s"]*#\s*Markups fiducial': fcsv,
}
_ENDINGS = ".xml, .voi, .fcsv, .mrk.json, .csv, .tsv or .dcm"


def read_vois(context: Context) -> list[Voi]:
    with accessing(context.path):
        paths = _members(context) if context.path.is_dir() else [context.path]
    try:
        vois = [voi for path in paths for voi in _reader_for(path).read(replace(context, path=path))]
    except MemoryError:
        raise TooLargeError(f"{context.path}: reading it ran out of memory. Check it, or split it.") from None
    return [drawn_on(voi, context.image.grid) for voi in vois] if context.image else vois


def prepare_vois(vois: Sequence[Voi], context: Context, *, force: bool) -> Callable[[], None]:
    """Do all that can be refused, and return what writes the file. A name with no ending is a folder of XML."""
    path = context.path
    if path.suffix and path.suffix.lower() not in FORMATS:
        raise context.error(f"the name does not give a VOI format. End it in {_ENDINGS}.")
    if path.suffix:
        check_writable(path, force=force)
    else:
        check_folder(path, force=force, is_replaceable=_holds_only_vois)
    if context.image:
        report_outside(vois, context.image.grid, "they are written all the same, unless they are resliced")

    if path.suffix:
        content = FORMATS[path.suffix.lower()].render(vois, context)
    else:
        names = [f"{i + 1:03}_{re.sub(r'[^A-Za-z0-9_-]+', '_', voi.name)[:60]}.xml" for i, voi in enumerate(vois)]
        files = {
            n: mipav_xml.render([voi], replace(context, path=path / n)) for n, voi in zip(names, vois, strict=True)
        }

    def write() -> None:
        if path.suffix:
            with atomic_output(path, force=force) as staged:
                staged.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        else:
            with atomic_folder(path, force=force, is_replaceable=_holds_only_vois) as staged:
                for name, xml in files.items():
                    (staged / name).write_bytes(xml.encode())

    return write


def is_voi(path: Path) -> bool:
    """Going by its name, or for DICOM by its modality."""
    if path.is_file() and _reader_for(path) is rtstruct:
        return b"RTSTRUCT" in _start(path)
    return path.suffix.lower() in FORMATS


def _start(path: Path) -> bytes:
    with accessing(path), path.open("rb") as file:
        return file.read(4096)


def _reader_for(path: Path) -> ModuleType:
    start = _start(path)
    if start[128:132] == b"DICM":
        return rtstruct
    marked = (module for pattern, module in _SIGNATURES.items() if re.match(pattern, text.decode(start), re.I))
    return next(marked, FORMATS.get(path.suffix.lower(), point_table))


def _members(context: Context) -> list[Path]:
    paths = sorted(p for p in context.path.iterdir() if p.suffix.lower() in (".xml", ".voi") and p.name[0] != ".")
    if not paths:
        raise context.error("this folder holds no MIPAV VOIs (.xml or .voi). Give a VOI file.")
    return paths


def _holds_only_vois(folder: Path) -> bool:
    return all(re.fullmatch(r"[0-9]{3,}_.*\.xml", path.name) for path in folder.iterdir())
