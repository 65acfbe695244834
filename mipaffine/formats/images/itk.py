"""Files and objects through SimpleITK. ITK's world is LPS, and its arrays list the axes backwards."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType, Floats
from mipaffine.formats.images import ImageFormat
from mipaffine.formats.images.header_fields import DESCRIPTION_KEY, Timing, VoxelKind, as_description
from mipaffine.formats.images.image import RGB, RGBA, UNSCALED, Image, damaged, grid_of, split_volumes
from mipaffine.formats.itk_calls import calling_itk
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS

_COLOURS = {3: RGB, 4: RGBA}


def read_file(path: Path, format: ImageFormat) -> Image:
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    with calling_itk(partial(damaged, path)):
        reader.ReadImageInformation()

    def pixels() -> Any:
        with calling_itk(partial(damaged, path)):
            return reader.Execute()

    return replace(_image(str(path), format.name, reader, pixels), path=path)


def from_object(image: Any) -> Image:
    return _image("the SimpleITK image", "SimpleITK", image, lambda: image)


def _affine_of(source: Any) -> Floats:
    """Voxels to RAS mm, for a SimpleITK image or reader."""
    ndim = source.GetDimension()
    spatial = min(ndim, 3)
    lps = np.eye(4)
    axes = np.reshape(source.GetDirection(), (ndim, ndim)) * source.GetSpacing()
    lps[:spatial, :spatial] = axes[:spatial, :spatial]
    lps[:spatial, 3] = source.GetOrigin()[:spatial]
    return np.asarray(np.asarray(RAS_TO_LPS) @ lps, np.float64)


def _element_type(source: Any) -> DType:
    dtype: DType = sitk.GetArrayViewFromImage(sitk.Image([1, 1], source.GetPixelID())).dtype
    return dtype


def _image(name: str, format_name: str, source: Any, pixels: Callable[[], Any]) -> Image:
    size = tuple(source.GetSize())
    grid = grid_of(name, size, _affine_of(source))
    extra_shape = size[3:]
    dtype = _element_type(source)
    time = Timing().at(source.GetSpacing()[3], source.GetOrigin()[3]) if extra_shape else Timing()
    notes = source.GetMetaData(DESCRIPTION_KEY) if source.HasMetaDataKey(DESCRIPTION_KEY) else ""

    kind = VoxelKind.VALUES
    count = source.GetNumberOfComponentsPerPixel() if isinstance(source, sitk.Image) else source.GetNumberOfComponents()
    if dtype == np.uint8 and count in _COLOURS:
        dtype = _COLOURS[count]
    elif count > 1 and dtype.kind != "c":
        extra_shape = (*(extra_shape or (1,)), count)
        kind = VoxelKind.VECTORS

    def volumes() -> Iterator[Array]:
        require_memory(result.total_bytes, f"{name}: the image", "Check its header, or convert it to NIfTI.")
        array = sitk.GetArrayFromImage(pixels())
        if dtype.names:
            array = array.view(dtype)[..., 0]
        elif array.ndim > len(size):
            array = np.moveaxis(array, -1, 0)
        return split_volumes(array.T.reshape(result.shape, order="F"), dtype)

    result = Image(
        name, format_name, grid, extra_shape, dtype, volumes, kind=kind, time=time, description=as_description(notes)
    )
    return result


def write_file(itk_image: Any, path: Path, keys: Mapping[str, str]) -> None:
    for key, value in keys.items():
        if value:
            itk_image.SetMetaData(key, value)
    lower_case = path.with_suffix(path.suffix.lower())
    with calling_itk(OSError):
        sitk.WriteImage(itk_image, str(lower_case))
    lower_case.rename(path)


def can_hold(image: Image) -> bool:
    return len(image.extra_shape) <= (1 if image.dtype.names else 2)


def to_object(image: Image) -> Any:
    is_vector = len(image.extra_shape) == 2 and not image.dtype.names
    values = image.stored()
    if image.scaling != UNSCALED:
        values = image.scaling.apply(values).astype(np.result_type(image.dtype, np.float32))
    if is_vector:
        array = np.moveaxis((values[:, :, :, 0] if image.extra_shape[0] == 1 else values).T, 0, -1)
    else:
        array = np.ascontiguousarray(values.T)[..., None].view(np.uint8) if image.dtype.names else values.T
    is_vector = is_vector or bool(image.dtype.names)

    lps = np.asarray(RAS_TO_LPS @ image.grid.affine)
    if array.ndim - is_vector == 2 and (lps[2, [0, 1, 3]].any() or lps[:2, 2].any()):
        array = array[None]  # a 2D ITK image can only lie in the plane z = 0
    result = sitk.GetImageFromArray(array, isVector=is_vector)
    ndim = result.GetDimension()
    direction = np.eye(4)
    direction[:3, :3] = lps[:3, :3] / image.grid.spacing
    result.SetDirection(direction[:ndim, :ndim].ravel().tolist())
    result.SetSpacing([*image.grid.spacing, image.time.step or 1.0][:ndim])
    result.SetOrigin([*lps[:3, 3], image.time.start][:ndim])
    return result
