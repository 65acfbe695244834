"""Images of vectors, axes and tensors: interpolate each kind in its own way, and rotate it with the image."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mipaffine._support.choices import Strain
from mipaffine._support.memory import require_memory
from mipaffine._support.records import record
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import OptionError, option, warn
from mipaffine.formats.images import ImageFormat
from mipaffine.formats.images.components import (
    CONFIDENCE,
    XYZ,
    Components,
    as_stored_in,
    declared_components,
    declared_kind,
    loses_own_space,
)
from mipaffine.formats.images.image import UNSCALED, Image
from mipaffine.geometry import directions
from mipaffine.geometry.directions import UPPER, convention_frame, rotation_of
from mipaffine.geometry.grid import Grid
from mipaffine.jobs.options import DirectionOptions
from mipaffine.jobs.resampling.by_volume import VolumeJob
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.sampling import tensors
from mipaffine.sampling.values import converted
from mipaffine.warps.jacobian import inverses, jacobians

_SAME_WITHIN = 1e-5  # float32 headers state one direction no better


def components_of(image: Image, options: DirectionOptions) -> Components | None:
    """What the flags and the file say together; None for scalars, and for a kind with no frame."""
    data = options.data
    declared = declared_components(image)
    convention = options.convention
    kind = declared_kind(image) if data is None else data
    if kind is None or kind == "scalar" or kind == "label":
        if convention:
            raise OptionError(
                f"{image.name}: {option('convention')} serves directions. "
                f"Give {option('data')} too: vector, axis or tensor."
            )
        return None
    if declared and (declared.kind == "tensor") == (kind == "tensor"):
        if convention:
            warn(f"{image.name}: the file states its own frame and order, so {option('convention')} is not used.")
        return declared if kind in ("vector", declared.kind) else replace(declared, kind=kind)
    if not convention and data is None:
        return None
    if not convention:
        raise OptionError(
            f"{image.name}: the file does not say in which frame its components are, and a guess could mirror them. "
            f"Give {option('convention')}: fsl, mrtrix, ants, dipy, lps or ras."
        )
    components = Components.named(kind, convention)
    count = len(components.order)
    fits = len(image.extra_shape) in (1, 2) and (
        image.extra_shape[-1] == count or (count == 3 and image.extra_shape == (image.volume_count,))
    )
    if image.dtype.kind not in "iuf" or not fits or image.volume_count % count:
        raise OptionError(
            f"{image.name}: a {kind} image has {count} real components on its last axis, and this one has the shape "
            f"{image.shape}. Check {option('data')}."
        )
    return components


def report_not_reoriented(image: Image, result: Image, chain: Chain, output_format: ImageFormat) -> None:
    """For a file that declares a kind but no frame, unless it makes no difference."""
    loses_space = loses_own_space(image, output_format)
    kind = declared_kind(image)
    if kind and (loses_space or not leaves_directions(image, result, chain)):
        warn(
            f"{image.name}: it holds a {kind} in each voxel, but does not say in which frame, so the components are "
            f"not rotated. Give {option('data')} and {option('convention')} to rotate them, "
            f"or {option('data', 'scalar')} to leave them."
        )


def leaves_directions(image: Image, result: Image, chain: Chain) -> bool:
    """Whether components stay as they are, in the world's frame and in the voxels'."""
    if chain.has_warp:
        return False
    before, after = (convention_frame("ants", each.grid) for each in (image, result))
    pairs = [(before, after), *((np.asarray(matrix)[:3, :3], np.eye(3)) for matrix in chain.matrices)]
    return all(np.abs(first - second).max() < _SAME_WITHIN for first, second in pairs)


def turns_the_world(chain: Chain) -> bool:
    """Whether directions in the world's frame change. A new grid, a shift or an even zoom leaves them."""
    if chain.has_warp:
        return True
    linears = (np.asarray(matrix)[:3, :3] for matrix in chain.matrices)
    return any(np.abs(each - each[0, 0] * np.eye(3)).max() > _SAME_WITHIN for each in linears)


@record
class Reorientation:
    """Samples such an image with its `job`, and turns each voxel's components with the chain.

    Notes
    -----
    Let F be the chain's linear part, or under a warp its Jacobian at the voxel. A vector v becomes F v, and a covector,
    such as a gradient or a normal, F^-T v. An axis follows F and keeps its length. A tensor keeps its eigenvalues,
    since tissue does not stretch with the image; its eigenvectors turn by preservation of principal direction (PPD).
    With the strain "fs", finite strain, F is first replaced by the rotation of its polar decomposition, which leaves
    out the turn that a shear gives [1].

    References
    ----------
    [1] D. C. Alexander, C. Pierpaoli, P. J. Basser and J. C. Gee, "Spatial transformations of diffusion tensor magnetic
    resonance images", IEEE Transactions on Medical Imaging 20(11):1131-1139, 2001.
    """

    job: VolumeJob
    components: Components
    chain: Chain
    strain: Strain
    output_format: ImageFormat
    dtype: DType | None
    threads: int

    def __call__(self, result: Image) -> Image:
        source = self.job.image
        if len(self.chain.linear.matrices) > 1:
            raise OptionError(f"{source.name}: the components of a voxel move together. Give one matrix, not a series.")
        written, result = as_stored_in(self.output_format, self.components, result, self._count)
        if written.follows_the_voxels and directions.is_sheared(result.grid):
            raise OptionError(
                f"{source.name}: the {written.convention} convention follows the voxel axes, and those of the output "
                f"grid are not at right angles. Leave out {option('header_only', True)}, "
                f"or add {option('deoblique', True)}."
            )
        dtype = self.dtype or (source.dtype if source.dtype.kind == "f" else np.dtype(np.float32))

        def volumes() -> Iterator[Array]:
            size = 4 * source.total_bytes + 4 * result.volume_count * result.volume_bytes
            require_memory(size, f"{source.name}: all its components", "Choose a coarser grid.")
            moved = [self._moved(rows, written, result.grid) for rows in self._stored_sets()]
            for rows in moved if len(result.extra_shape) == 1 else zip(*moved, strict=True):
                yield from (converted(row, dtype).reshape(result.grid.shape, order="F") for row in rows)

        return result.with_voxels(volumes, dtype=dtype, scaling=UNSCALED)

    @property
    def _count(self) -> int:
        return self.job.image.volume_count // len(self.components.order)

    def _stored_sets(self) -> list[dict[str, Array]]:
        """For each of a voxel's vectors or tensors, its components by name, as flattened volumes."""
        source = self.job.image
        order = self.components.order
        rows = [source.scaling.apply(volume).ravel(order="F") for volume in self.job.stored_volumes()]
        if len(source.extra_shape) == 1:
            sets = [rows[n * len(order) : (n + 1) * len(order)] for n in range(self._count)]
        else:
            sets = [rows[n :: self._count] for n in range(self._count)]
        return [dict(zip(order, each, strict=True)) for each in sets]

    def _moved(self, rows: dict[str, Array], written: Components, grid: Grid) -> list[Array]:
        names = UPPER if self.components.kind == "tensor" else XYZ
        components = np.array([rows[name] for name in names])
        working = np.result_type(components.dtype, np.float32, self.dtype or np.float32)
        is_encoded = self.components.kind in ("tensor", "axis") and self.job.blends()
        if is_encoded:
            channels = self.job.sample_rows(self._encoded(components, working), working, clip=False)
            present = tensors.is_foreground(channels)
        else:
            channels = self.job.sample_rows(components, working)
            present = np.asarray(channels.any(axis=0))
        moved = np.zeros((len(names), len(present)), working)
        into = self.components.frame(self.job.image.grid)
        back = np.linalg.inv(written.frame(grid)).astype(float)

        def work(at: Array) -> None:
            with np.errstate(all="ignore"):
                linear = self._between_frames(self._local_pushes(at, grid), into, back)
                moved[:, at] = self._reoriented(channels[:, at].astype(np.float64), is_encoded, linear)

        tensors.in_chunks(work, present, self.threads)
        by_name = dict(zip(names, moved, strict=True))
        if CONFIDENCE in written.order:
            (by_name[CONFIDENCE],) = self.job.sample_rows(rows[CONFIDENCE][None], working, clip=True)
        if self.job.fill_value != 0:
            (inside,) = self.job.sample_rows(np.ones_like(components[:1]), working, clip=True)
            by_name = {name: np.where(inside > 0, row, self.job.fill_value) for name, row in by_name.items()}
        return [by_name[name] for name in written.order]

    def _encoded(self, components: Array, dtype: DType) -> Array:
        """Tensors or axes as channels that may be blended."""
        if self.components.kind == "tensor":
            return tensors.tensor_channels(components, dtype, self.threads)
        return tensors.axis_channels(components, dtype)

    def _local_pushes(self, at: Array, grid: Grid) -> Floats:
        """The linear part, or under a warp one for each of these voxels. Where it has none, the nearest affine's."""
        nearest = np.asarray(self.chain.nearest_matrices[0])[:3, :3]
        if not self.chain.has_warp:
            return nearest
        affine = np.asarray(grid.affine)
        indices = np.array(np.unravel_index(at, grid.shape, order="F"), np.float64)
        route = (affine, *self.chain.pull_route())
        pushes = inverses(jacobians(route, indices, affine[:3, :3], self.job.engine))
        return np.where(np.isfinite(pushes).all(axis=(0, 1)), pushes, nearest[:, :, None])

    def _between_frames(self, linear: Floats, into: Floats, back: Floats) -> Floats:
        """`into` takes the stored components to RAS, and `back` takes RAS to the output's."""
        if self.strain == "fs":
            linear = rotation_of(linear)
        if self.components.kind == "covector":
            linear = inverses(linear).swapaxes(0, 1)
        return np.asarray(np.einsum("ij,jk...,kl->il...", back, linear, into, optimize=linear.ndim > 2))

    def _reoriented(self, channels: Floats, is_encoded: bool, linear: Floats) -> Floats:
        kind = self.components.kind
        if kind == "tensor":
            values, vectors = tensors.tensors_from(channels) if is_encoded else directions.eigen(channels, UPPER)
            return directions.composed(values, directions.reoriented_eigenvectors(vectors, linear), UPPER)
        if kind == "axis":
            return directions.reoriented_axes(tensors.axes_from(channels) if is_encoded else channels, linear)
        return directions.times(linear, channels)
