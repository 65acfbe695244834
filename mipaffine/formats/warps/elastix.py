"""elastix's B-splines, with their chains. An initial transform acts first on the reference's points."""

from dataclasses import replace

import numpy as np

from mipaffine.formats.transforms import elastix
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_classes import Block
from mipaffine.formats.transforms.parsing import NonlinearError, matrix_from
from mipaffine.formats.warps import itk
from mipaffine.geometry.coordinate_systems import lps_pull
from mipaffine.geometry.series import TransformSeries
from mipaffine.geometry.world_affine import WorldAffine
from mipaffine.warps.fields import IDENTITY
from mipaffine.warps.steps import Step, WarpStep, linear_part, multiplied

_ONLY = {"BSplineTransformSplineOrder": "3", "UseCyclicTransform": "false"}


def read(source: FileContent, images: ImagePair) -> list[Step]:
    stages, steps = elastix.stages_of(source), list[Step]()
    for stage in reversed(stages):
        own, combination = _own_steps(stage), stage.word("HowToCombineTransforms", "compose")
        steps = [*own, *steps] if combination == "compose" or not steps else [_added(own, steps, stage)]
    last = steps[-1]
    grid = elastix.grid_of(stages[0], 2 if linear_part(last).planar else 3)
    linear = replace(linear_part(last), reference=grid)
    return [*steps[:-1], replace(last, linear=linear) if isinstance(last, WarpStep) else linear]


def _own_steps(stage: elastix.Stage) -> list[Step]:
    try:
        pull = elastix.own_pull(stage)
    except NonlinearError:
        if stage["Transform"].words == "file":
            return itk.read(FileContent.read(elastix.file_named_in(stage)), ImagePair())
        return [_spline(stage)]
    return [WorldAffine(TransformSeries([lps_pull(pull)]), planar=pull.ndim == 2)]


def _spline(stage: elastix.Stage) -> Step:
    for key, value in _ONLY.items():
        if stage.word(key, value) != value:
            raise stage[key].error(f"only a {key} of {value} is supported. Write a field with `transformix -def all`.")
    ndim = len(size := stage["GridSize"].numbers(2, 3))
    if "GridIndex" in stage and any(stage["GridIndex"].numbers(ndim)):
        raise stage["GridIndex"].error("only a GridIndex of 0 is supported. Write a field with `transformix -def all`.")
    direction = (
        np.reshape(stage["GridDirection"].numbers(ndim**2), (ndim, ndim)).T
        if "GridDirection" in stage
        else np.eye(ndim)
    )
    fixed = [*size, *stage["GridOrigin"].numbers(ndim), *stage["GridSpacing"].numbers(ndim), *direction.flat]
    block = Block(f"BSplineTransform_double_{ndim}_{ndim}", stage["TransformParameters"].many_numbers(), fixed)
    return itk.step_of(block, stage.source.path)


def _added(own: list[Step], initial: list[Step], stage: elastix.Stage) -> Step:
    """T(x) + T0(x) - x, which is one step unless both hold a warp."""
    sides = [multiplied(own), multiplied(initial)]
    warps = [step for side in sides for step in side if isinstance(step, WarpStep)]
    if stage.word("HowToCombineTransforms", "") != "add" or max(map(len, sides)) > 1 or len(warps) > 1:
        raise stage["HowToCombineTransforms"].error(
            "only Compose, or Add with one side affine, is supported. Write a field with `transformix -def all`."
        )
    first, second = (linear_part(step) for (step,) in sides)
    pull = matrix_from(np.add(first.matrices[0].inv(), second.matrices[0].inv()) - IDENTITY, stage.source.path)
    if not warps:
        return replace(first, matrices=TransformSeries([pull.inv()]))
    return WarpStep.of(replace(warps[0].field, matrix=np.asarray(pull)), None, push=pull.inv())
