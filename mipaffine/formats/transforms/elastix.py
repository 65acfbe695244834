"""elastix's TransformParameters files: affine or B-spline pulls in LPS, each of which may name an earlier stage."""

import os
import re
import tomllib
from dataclasses import replace
from functools import reduce
from pathlib import Path, PureWindowsPath

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.errors import MissingFileError, warn
from mipaffine.formats.text.decoder import Line
from mipaffine.formats.transforms import itk
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_classes import Block, Pull, as_step, pull_of
from mipaffine.formats.transforms.matrices import format_numbers, grid_from, in_plane, matrix_from
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS, lps_pull
from mipaffine.geometry.factors import homogeneous
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.steps import Step, WarpStep

LONGEST_CHAIN = 100

_ENTRY = re.compile(r'\(\s*(\w++)((?:"[^"]*+"|[^()"])*+)\)[\s,;]*+(?://.*)?')
_INITIAL_KEYS = ("InitialTransformParameterFileName", "InitialTransformParametersFileName")
_SPLINES = ("bsplinetransform", "recursivebsplinetransform")
_SPLINE_SETTINGS = {"BSplineTransformSplineOrder": "3", "UseCyclicTransform": "false"}
_WRITE_A_FIELD = "Write a field with `transformix -def all`."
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
        raise source.error(f"the TOML is malformed or cut off ({error!s:.100}). Copy or export it again.") from error
    numbers = {line.text.partition("=")[0].strip(): line.number for line in source.lines()}
    entries = {}
    for key, value in table.items():
        values = value if isinstance(value, list) else [value]
        entries[key.lower()] = Line(str(source.path), numbers.get(key, 1), " ".join(map(str, values)))
    return entries


def recognises(source: FileContent) -> bool:
    return _is_toml(source) or any(re.match(r"\(\s*[a-z]\w*\s", line.text, re.I) for line in source.head("//"))


def _stages_of(source: FileContent) -> list[Stage]:
    """This file's, and then each earlier one."""
    stages = [Stage(source)]
    while earlier := _earlier_stage(stages[-1]):
        if any(earlier.samefile(stage.source.path) for stage in stages):
            raise stages[-1].source.error(f"the chain of initial transforms loops back to {earlier}. Correct the name.")
        if len(stages) == LONGEST_CHAIN:
            raise source.error(f"the chain of initial transforms has over {LONGEST_CHAIN} stages. Shorten it.")
        stages.append(Stage(FileContent.read(earlier)))
    return stages


def earlier_files(source: FileContent) -> list[Path]:
    return [stage.source.path for stage in _stages_of(source)[1:]]


def read(source: FileContent, images: ImagePair) -> list[Step]:
    stages = _stages_of(source)
    pulls = _own_pulls(stages[-1])
    for stage in reversed(stages[:-1]):
        pulls = _combined(_own_pulls(stage), pulls, stage)
    *steps, last = map(as_step, _multiplied(pulls))
    linear = replace(last.linear, reference=_reference_grid(stages[0], _ndim(pulls[-1])))
    return [*steps, last.with_linear(linear)]


def render(affine: WorldAffine, images: ImagePair, name: str) -> str:
    (pull,) = in_plane([lps_pull(affine.matrices[0])], affine, images)
    ndim = pull.ndim
    block = Block.affine(pull)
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


def _combined(own: list[Pull], initial: list[Pull], stage: Stage) -> list[Pull]:
    """A stage T with its initial transform T0. In a list of pulls, the last acts first on the reference's points."""
    combination = stage.word("HowToCombineTransforms", "compose")
    if combination not in ("compose", "add") or _ndim(own[-1]) != _ndim(initial[0]):
        raise stage.source.error("a stage must Compose or Add, in the same dimensions as its initial transform.")
    if combination == "compose":
        return [*own, *initial]
    return [_added([*_multiplied(own), *_multiplied(initial)], stage)]


def _added(terms: list[Pull], stage: Stage) -> Pull:
    """T(x) + T0(x) - x. A warp is a matrix plus displacements, so with one warp the sum is a warp of the same kind."""
    warps = [term for term in terms if isinstance(term, WarpStep)]
    if len(terms) > 2 or len(warps) > 1:
        raise stage["HowToCombineTransforms"].error(
            f"only Compose, or Add with one side affine, is supported. {_WRITE_A_FIELD}"
        )
    first, second = (term if isinstance(term, TransMatrix) else _stated_pull(term.linear) for term in terms)
    total = matrix_from(np.add(first, second) - np.eye(first.ndim + 1), stage.source.path)
    if not warps:
        return total
    in_ras = RAS_TO_LPS @ total.to_3d() @ RAS_TO_LPS
    return WarpStep.of(replace(warps[0].field, matrix=np.asarray(in_ras)), None, push=in_ras.inv())


def _multiplied(pulls: list[Pull]) -> list[Pull]:
    """As one matrix, unless there is a warp among them."""
    matrices = [pull for pull in pulls if isinstance(pull, TransMatrix)]
    if len(matrices) < len(pulls):
        return pulls
    return [reduce(lambda product, matrix: matrix @ product, reversed(matrices))]


def _ndim(pull: Pull) -> int:
    if isinstance(pull, TransMatrix):
        return pull.ndim
    return 2 if pull.linear.planar else 3


def _stated_pull(affine: WorldAffine) -> TransMatrix:
    pull = lps_pull(affine.matrices[0])
    return pull.to_2d() if affine.planar else pull


def _own_pulls(stage: Stage) -> list[Pull]:
    kind = stage["Transform"]
    if kind.words not in (*_CLASSES, *_SPLINES, "file"):
        raise kind.error(
            f"{kind.text[:60]} is not supported; only Translation, Euler, Similarity, Affine and BSpline stages "
            f"are read. {_WRITE_A_FIELD}"
        )
    if stage.word("UseDirectionCosines", "true") != "true":
        raise stage.source.error('UseDirectionCosines "false" puts the matrix in another frame. Register with "true".')
    if stage.word("UseBinaryFormatForTransformationParameters", "false") != "false":
        raise stage.source.error("the parameters are in a binary side file. Have elastix write them as text.")
    if kind.words == "file":
        return _pulls_in_file(stage)
    block = _spline_block(stage) if kind.words in _SPLINES else _affine_block(stage)
    return [pull_of(block, stage.source.path)]


def _affine_block(stage: Stage) -> Block:
    name, count_in_2d = _CLASSES[stage["Transform"].words]
    key = "ITKTransformParameters" if "ITKTransformParameters" in stage else "TransformParameters"
    parameters = stage[key].numbers()
    ndim = 2 if len(parameters) == count_in_2d else 3
    if "FixedImageDimension" in stage:
        ndim = stage["FixedImageDimension"].integer()
    if "ITKTransformFixedParameters" in stage:
        fixed = stage["ITKTransformFixedParameters"].numbers()
    else:
        fixed = [] if name == "TranslationTransform" else stage["CenterOfRotationPoint"].numbers(ndim)
        if name.startswith("Euler") and ndim == 3:
            fixed.append(float(stage.word("ComputeZYX", "false") == "true"))
    return Block(f"{name.format(ndim)}_double_{ndim}_{ndim}", parameters, fixed)


def _spline_block(stage: Stage) -> Block:
    for key, value in _SPLINE_SETTINGS.items():
        if stage.word(key, value) != value:
            raise stage[key].error(f"only a {key} of {value} is supported. {_WRITE_A_FIELD}")
    size = stage["GridSize"].numbers(2, 3)
    ndim = len(size)
    if "GridIndex" in stage and any(stage["GridIndex"].numbers(ndim)):
        raise stage["GridIndex"].error(f"only a GridIndex of 0 is supported. {_WRITE_A_FIELD}")
    direction = _direction(stage, "GridDirection", ndim)
    fixed = [*size, *stage["GridOrigin"].numbers(ndim), *stage["GridSpacing"].numbers(ndim), *direction.flat]
    return Block(f"BSplineTransform_double_{ndim}_{ndim}", stage["TransformParameters"].many_numbers(), fixed)


def _direction(stage: Stage, key: str, ndim: int) -> Floats:
    """elastix lists it column by column."""
    if key not in stage:
        return np.eye(ndim)
    return np.reshape(stage[key].numbers(ndim**2), (ndim, ndim)).T


def _pulls_in_file(stage: Stage) -> list[Pull]:
    """Of a stage that names one of ITK's files."""
    entry = stage["TransformFileName"]
    name = entry.text.strip('"')
    folder = stage.source.path.parent
    places = (folder / name, folder.joinpath(*PureWindowsPath(name).parts[-1:]))
    path = next(filter(os.path.isfile, places), None)
    if path is None:
        raise MissingFileError(f"{entry.place}: the transform {name[:300]!r} is missing. Put it beside this file.")
    source = FileContent.read(path)
    steps = itk.read(source, ImagePair())
    count = len(steps[0].linear.matrices)
    if count > 1:
        raise source.error(f"an elastix stage holds one matrix, not a series of {count}. Save one, or a composite.")
    return [step if isinstance(step, WarpStep) else _stated_pull(step.linear) for step in steps]


def _earlier_stage(stage: Stage) -> Path | None:
    entry = next((stage[key] for key in _INITIAL_KEYS if key in stage), None)
    if entry is None or entry.words in ("noinitialtransform", ""):
        return None
    name = entry.text.strip('"')
    own = stage.source.path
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


def _reference_grid(stage: Stage, ndim: int) -> Grid | None:
    if "Size" not in stage:
        return None
    axes = _direction(stage, "Direction", ndim)
    start = stage["Index"].numbers(ndim) if "Index" in stage else [0] * ndim
    with np.errstate(all="ignore"):
        axes = axes * stage["Spacing"].numbers(ndim)
        lps = homogeneous(axes, stage["Origin"].numbers(ndim) + axes @ start)
    return grid_from(stage["Size"].numbers(ndim), lps, stage["Size"]).moved(RAS_TO_LPS)
