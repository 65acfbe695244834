"""FreeSurfer's matrices: .lta and register.dat."""

import re
from dataclasses import replace

import numpy as np

from mipaffine.errors import warn
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.matrices import format_numbers, format_rows, grid_from, rows_matrix
from mipaffine.geometry.coordinate_systems import tkregister_frame
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step

_VOXEL_TO_VOXEL = 0
_RAS_TO_RAS = 1
_SECTIONS = ("src volume info", "dst volume info")
_SUBJECT = re.compile(r"subject\s+([^\s,;]+)", re.I)
_AXES = ("xras", "yras", "zras")
_UNKNOWN_SUBJECT = "subject-unknown"
_BRIGHTNESS = 0.15  # of tkregister's display; the line is required, and does not bear on position


class _Section(dict[str, Line]):
    def __init__(self, source: FileContent, name: str) -> None:
        self.source = source
        self.name = name

    def __missing__(self, key: str) -> Line:
        raise self.source.error(f"the {self.name} has no {key!r}; the file may be cut off. Export it again.")


class Lta:
    """A push between voxels (type 0) or in scanner RAS (type 1), with both grids."""

    def recognises(self, source: FileContent) -> bool:
        return any(re.match(r"(type|nxforms)\s*=\s*[0-9]", line.text, re.I) for line in source.head())

    def read(self, source: FileContent, images: ImagePair) -> list[Step]:
        sections, rows = _parse_lta(source)
        kind = sections["header"]["type"]
        count = sections["header"]["nxforms"]
        if kind.integer() not in (_VOXEL_TO_VOXEL, _RAS_TO_RAS):
            raise kind.error(f"LTA type {kind.text} is not supported. Convert it to type 0 or 1 with lta_convert.")
        if count.integer() != 1:
            raise count.error(f"an LTA of {count.text} matrices is not supported. Save one to a file.")
        if len(rows) != 5 or rows[0].numbers() != [1, 4, 4]:
            raise source.error("expected '1 4 4' and four matrix rows; the file may be cut off. Export it again.")
        matrix = rows_matrix(rows[1:])
        moving = reference = None
        if len(sections) > 1:
            moving, reference = (_grid(sections.get(name, _Section(source, name))) for name in _SECTIONS)
        if kind.integer() == _VOXEL_TO_VOXEL:
            if moving is None or reference is None:
                raise source.error(
                    "a voxel-to-voxel LTA needs valid src and dst volume info. Export it again with both."
                )
            matrix = reference.affine @ matrix @ moving.affine.inv()
        subject = next((match[1] for line in source.lines() if (match := _SUBJECT.match(line.text))), None)
        return [WorldAffine(TransformSeries([matrix]), moving, reference, subject=subject)]

    def render(self, affine: WorldAffine, images: ImagePair, name: str) -> str:
        text = "type      = 1 # LINEAR_RAS_TO_RAS\nnxforms   = 1\nmean      = 0.0 0.0 0.0\nsigma     = 1.0\n1 4 4\n"
        text += format_rows(affine.matrices[0])
        sides = zip(_SECTIONS, (images.moving, images.reference), images.grids_or(affine), images.hints, strict=True)
        for section, image, grid, hint in sides:
            if grid is None:
                warn(f"{name}: the {section} is marked invalid for lack of its image; FreeSurfer may need it. {hint}")
            # FreeSurfer reads the name as one word, into a short buffer.
            filename = image.name if image and re.fullmatch(r"[!-\"$-~]{1,200}", image.name) else "unknown"
            text += f"{section}\nvalid = {int(grid is not None)}\nfilename = {filename}\n"
            text += _volume_info(grid or Grid((0, 0, 0), TransMatrix.identity()))
        if affine.subject:
            text += f"subject {affine.subject}\n"
        return text


class Tkreg:
    """A register.dat: a pull between the two images' tkregister frames."""

    def recognises(self, source: FileContent) -> bool:
        lines = source.head()
        return len(lines) >= 9 and lines[-1].words == "round"

    def read(self, source: FileContent, images: ImagePair) -> list[Step]:
        lines = source.lines()
        lines = lines[-9:] if self.recognises(source) else lines  # below a title
        if len(lines) not in (8, 9):
            raise source.error(
                f"a register.dat has a subject, three numbers, four rows and 'round', and this has {len(lines)} "
                "lines. Export it again."
            )
        for line in lines[1:4]:
            line.numbers(1)
        if lines[-1].words != "round":
            warn(
                f"{source.path}: it does not end in 'round', so FreeSurfer may shift it by part of a voxel, which is "
                "not done here. Convert it with lta_convert to be sure."
            )
        moving, reference = (tkregister_frame(image.grid) for image in images.both(f"{source.path}: a register.dat"))
        push = reference.inv() @ rows_matrix(lines[4:8]).inv() @ moving
        subject = lines[0].text.strip('",; \t')
        return [WorldAffine(TransformSeries([push]), subject=None if subject == _UNKNOWN_SUBJECT else subject)]

    def render(self, affine: WorldAffine, images: ImagePair, name: str) -> str:
        moving, reference = (image.grid for image in images.both(f"{name}: a register.dat"))
        pull = tkregister_frame(moving) @ affine.matrices[0].inv() @ tkregister_frame(reference).inv()
        numbers = "".join(f"{number:f}\n" for number in (moving.spacing[0], moving.spacing[2], _BRIGHTNESS))
        return f"{affine.subject or _UNKNOWN_SUBJECT}\n{numbers}{format_rows(pull)}round\n"


def _parse_lta(source: FileContent) -> tuple[dict[str, _Section], list[Line]]:
    section = _Section(source, "header")
    sections = {"header": section}
    rows = []
    for line in source.lines():
        key, equals, value = line.text.partition("=")
        if line.words in _SECTIONS:
            section = sections[line.words] = _Section(source, line.words)
        elif equals:
            section[key.strip().lower()] = replace(line, text=value.strip())
        elif section.name == "header" and line.starts_with_number():
            rows.append(line)
    return sections, rows


def _grid(section: _Section) -> Grid | None:
    if not section["valid"].integer():
        return None
    shape = np.array(section["volume"].numbers(3))
    with np.errstate(all="ignore"):
        axes = np.transpose([section[name].numbers(3) for name in _AXES]) * section["voxelsize"].numbers(3)
        origin = section["cras"].numbers(3) - axes @ (shape / 2)
        return grid_from(shape, homogeneous(axes, origin), section["volume"])


def _volume_info(grid: Grid) -> str:
    directions = (np.asarray(grid.affine)[:3, :3] / grid.spacing).T
    vectors = {"voxelsize": grid.spacing, **dict(zip(_AXES, directions, strict=True))}
    vectors["cras"] = grid.affine.apply(np.array(grid.shape) / 2)
    lines = (f"{key:6} = {format_numbers(values)}\n" for key, values in vectors.items())
    return f"volume = {' '.join(map(str, grid.shape))}\n{''.join(lines)}"
