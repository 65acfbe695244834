"""elastix's TransformParameters files: pulls in LPS, each of which may name an earlier stage."""

import os
import re
import tomllib
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from mipaffine.errors import MissingFileError, warn
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms import itk
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_classes import Block, pull_of
from mipaffine.formats.transforms.parsing import NonlinearError, grid_from, matrix_from
from mipaffine.formats.transforms.rendering import format_numbers, in_plane, only_matrix
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, lps_pull
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine

LONGEST_CHAIN = 100

_ENTRY = re.compile(r'\(\s*(\w++)((?:"[^"]*+"|[^()"])*+)\)[\s,;]*+(?://.*)?')
_INITIAL_KEYS = ("InitialTransformParameterFileName", "InitialTransformParametersFileName")
_SPLINES = ("bsplinetransform", "recursivebsplinetransform")
# ITK's class, and its parameter count in 2D.
_CLASSES = {
    "translationtransform": ("TranslationTransform", 2),
    "eulertransform": ("Euler{}DTransform", 3),
    "similaritytransform": ("Similarity{}DTransform", 4),
    "affinetransform": ("AffineTransform", 6),
}


class Stage:
    """One file's entries."""

    def __init__(self, source: FileContent) -> None:
        self.source = source
        self._entries: dict[str, Line] = {}
        if _is_toml(source):
            self._entries = _toml_entries(source)
            return
        for line in source.lines(None):
            if match := _ENTRY.fullmatch(line.text):
                self._entries[match[1].lower()] = replace(line, text=match[2].strip())
            elif line.text.startswith("(") or (self._entries and not line.text.startswith("//")):
                raise line.error("expected (Key value ...); the file may be cut off. Copy or export it again.")

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._entries

    def __getitem__(self, key: str) -> Line:
        if key not in self:
            raise self.source.error(
                f"there is no ({key} ...) entry. Give a whole TransformParameters file, as elastix writes it."
            )
        return self._entries[key.lower()]

    def word(self, key: str, default: str) -> str:
        return self[key].words if key in self else default


def _is_toml(source: FileContent) -> bool:
    return bool(re.search(r"""^[ \t]*Transform[ \t]*=[ \t]*["']""", source.text, re.M | re.I))


def _toml_entries(source: FileContent) -> dict[str, Line]:
    """With each value as the older syntax has it."""
    try:
        table = tomllib.loads(source.text)
    except (ValueError, RecursionError) as error:
        raise source.error(f"the TOML is malformed or cut off ({error!s:.100}). Copy or export it again.") from None
    numbers = {line.text.partition("=")[0].strip(): line.number for line in source.lines()}
    return {
        key.lower(): Line(
            str(source.path), numbers.get(key, 1), " ".join(map(str, value if isinstance(value, list) else [value]))
        )
        for key, value in table.items()
    }


def recognises(source: FileContent) -> bool:
    return _is_toml(source) or any(re.match(r"\(\s*[a-z]\w*\s", line.text, re.I) for line in source.head("//"))


def stages_of(source: FileContent) -> list[Stage]:
    """This file's, and then each earlier one."""
    stages = [Stage(source)]
    while earlier := _earlier_stage(stages[-1]):
        if any(earlier.samefile(stage.source.path) for stage in stages):
            raise stages[-1].source.error(f"the chain of initial transforms loops back to {earlier}. Correct the name.")
        if len(stages) == LONGEST_CHAIN:
            raise source.error(f"the chain of initial transforms has over {LONGEST_CHAIN} stages. Shorten it.")
        stages.append(Stage(FileContent.read(earlier)))
    return stages


def read(source: FileContent, images: ImagePair) -> WorldAffine:
    stages = stages_of(source)
    pull = own_pull(stages[-1])
    for stage in stages[-2::-1]:
        own, combination = own_pull(stage), stage.word("HowToCombineTransforms", "compose")
        if combination not in ("compose", "add") or own.ndim != pull.ndim:
            raise stage.source.error("a stage must Compose or Add, in the same dimensions as its initial transform.")
        if combination == "compose":
            pull = own @ pull
        else:
            pull = matrix_from(np.add(own, pull) - np.eye(own.ndim + 1), stage.source.path)
    return WorldAffine(
        TransformSeries([lps_pull(pull)]), reference=grid_of(stages[0], pull.ndim), planar=pull.ndim == 2
    )


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    (pull,) = in_plane([lps_pull(only_matrix(affine, name, "elastix"))], affine, images)
    ndim, block = pull.ndim, Block.affine(pull)
    entries = [
        'Transform "AffineTransform"',
        f"NumberOfParameters {len(block.parameters)}",
        f"TransformParameters {format_numbers(block.parameters)}",
        f"CenterOfRotationPoint {format_numbers(block.fixed)}",
        f'{_INITIAL_KEYS[1]} "NoInitialTransform"',
        'HowToCombineTransforms "Compose"',
        *(f"{side}ImageDimension {ndim}" for side in ("Fixed", "Moving")),
        *(f'{side}InternalImagePixelType "float"' for side in ("Fixed", "Moving")),
        'UseDirectionCosines "true"',
        'ResampleInterpolator "FinalBSplineInterpolator"',
        "FinalBSplineInterpolationOrder 1",
        'Resampler "DefaultResampler"',
        "DefaultPixelValue 0",
        'ResultImageFormat "nii"',
        'ResultImagePixelType "float"',
    ]
    if grid := images.grids_or(affine)[1]:
        lps = np.asarray(RAS_TO_LPS @ grid.affine)
        entries += [
            f"Size {' '.join(map(str, grid.shape[:ndim]))}",
            "Index" + " 0" * ndim,
            f"Spacing {format_numbers(grid.spacing[:ndim])}",
            f"Origin {format_numbers(lps[:ndim, 3])}",
            f"Direction {format_numbers((lps[:3, :3] / grid.spacing)[:ndim, :ndim].T.flat)}",
        ]
    else:
        warn(f"{name}: written without the reference image's grid, which transformix needs. {images.hints[1]}")
    return "".join(f"({entry})\n" for entry in entries)


def own_pull(stage: Stage) -> TransMatrix:
    kind = stage["Transform"]
    if kind.words not in (*_CLASSES, *_SPLINES, "file"):
        raise kind.error(
            f"{kind.text[:60]} is not supported; only Translation, Euler, Similarity, Affine and BSpline stages "
            "are read. Write a field with `transformix -def all`."
        )
    if stage.word("UseDirectionCosines", "true") != "true":
        raise stage.source.error('UseDirectionCosines "false" puts the matrix in another frame. Register with "true".')
    if stage.word("UseBinaryFormatForTransformationParameters", "false") != "false":
        raise stage.source.error("the parameters are in a binary side file. Have elastix write them as text.")

    if kind.words in _SPLINES:
        raise NonlinearError.at(kind.place, kind.text)
    if kind.words == "file":
        return _pull_in_file(stage)
    name, count_in_2d = _CLASSES[kind.words]
    parameters = stage[
        "ITKTransformParameters" if "ITKTransformParameters" in stage else "TransformParameters"
    ].numbers()
    ndim = 2 if len(parameters) == count_in_2d else 3
    if "FixedImageDimension" in stage:
        ndim = stage["FixedImageDimension"].integer()
    if "ITKTransformFixedParameters" in stage:
        fixed = stage["ITKTransformFixedParameters"].numbers()
    else:
        fixed = [] if name == "TranslationTransform" else stage["CenterOfRotationPoint"].numbers(ndim)
        if name.startswith("Euler") and ndim == 3:
            fixed.append(float(stage.word("ComputeZYX", "false") == "true"))
    return pull_of(Block(f"{name.format(ndim)}_double_{ndim}_{ndim}", parameters, fixed), stage.source.path)


def file_named_in(stage: Stage) -> Path:
    entry = stage["TransformFileName"]
    name, folder = entry.text.strip('"'), stage.source.path.parent
    places = (folder / name, folder.joinpath(*PureWindowsPath(name).parts[-1:]))
    if (path := next(filter(os.path.isfile, places), None)) is None:
        raise MissingFileError(f"{entry.place}: the transform {name[:300]!r} is missing. Put it beside this file.")
    return path


def _pull_in_file(stage: Stage) -> TransMatrix:
    path = file_named_in(stage)
    found = itk.read(FileContent.read(path), ImagePair())
    pull = lps_pull(only_matrix(found, str(path), "elastix"))
    return pull.to_2d() if found.planar else pull


def _earlier_stage(stage: Stage) -> Path | None:
    entry = next((stage[key] for key in _INITIAL_KEYS if key in stage), None)
    if entry is None or entry.words in ("noinitialtransform", ""):
        return None
    name, own = entry.text.strip('"'), stage.source.path
    # elastix looks in the working folder first. A file that names only itself is a loop.
    found = list(filter(os.path.isfile, (Path(name), own.parent / name)))
    others = [candidate for candidate in found if not candidate.samefile(own)]
    if len(others) == 2 and not others[0].samefile(others[1]):
        warn(f"{entry.place}: taking {others[0]} from the working folder, as elastix does, and not {others[1]}.")
    if found:
        return (others or found)[0]
    # The name holds the output folder of the run, which has often been moved, or was on another system.
    parts = PureWindowsPath(name).parts
    for candidate in (own.absolute().parent.parent.joinpath(*parts[-2:]), own.parent.joinpath(*parts[-1:])):
        if os.path.isfile(candidate) and not candidate.samefile(own):  # noqa: PTH113
            return candidate
    raise MissingFileError(f"{entry.place}: the earlier stage {name[:300]!r} is missing. Put it beside this file.")


def grid_of(stage: Stage, ndim: int) -> Grid | None:
    if "Size" not in stage:
        return None
    axes = np.eye(ndim)
    if "Direction" in stage:
        axes = np.reshape(stage["Direction"].numbers(ndim**2), (ndim, ndim)).T
    start = stage["Index"].numbers(ndim) if "Index" in stage else [0] * ndim
    with np.errstate(all="ignore"):
        axes = axes * stage["Spacing"].numbers(ndim)
        lps = homogeneous(axes, stage["Origin"].numbers(ndim) + axes @ start)
    return grid_from(stage["Size"].numbers(ndim), lps, stage["Size"]).moved(RAS_TO_LPS)
