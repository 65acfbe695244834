"""Files and objects through SimpleITK. ITK's world is LPS, and its arrays list the axes backwards."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import FormatError
from mipaffine.formats.images.header_keys import DESCRIPTION, description_of
from mipaffine.formats.images.image import RGB, RGBA, UNSCALED, Image, damaged, grid_of, volumes_of
from mipaffine.formats.images.nifti import header as nifti_header
from mipaffine.formats.itk_calls import calling_itk
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS

_COLOURS = {3: RGB, 4: RGBA}
_READ_FAULTS = r"(?i)[^\n]*(not read completely|uncompress failed)[^\n]*"
_WRITE_FAULTS = r"(?i)[^\n]*(fail|cannot)[^\n]*"


def read(path: Path, header_only: bool, format_name: str) -> Image:
    reader = header_reader(path)

    def pixels() -> Any:
        with calling_itk(partial(damaged, path), _READ_FAULTS):
            return reader.Execute()

    return _image(str(path), format_name, reader, pixels)


def from_object(image: Any) -> Image:
    return _image("the SimpleITK image", "SimpleITK", image, lambda: image)


def header_reader(path: Path) -> Any:
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    with calling_itk(partial(damaged, path)):
        reader.ReadImageInformation()
    return reader


def affine_of(source: Any) -> Floats:
    """Voxels to RAS mm, for a SimpleITK image or reader."""
    ndim = source.GetDimension()
    spatial = min(ndim, 3)
    lps = np.eye(4)
    axes = np.reshape(source.GetDirection(), (ndim, ndim)) * source.GetSpacing()
    lps[:spatial, :spatial] = axes[:spatial, :spatial]
    lps[:spatial, 3] = source.GetOrigin()[:spatial]
    return np.asarray(np.asarray(RAS_TO_LPS) @ lps, np.float64)


def element_type(source: Any) -> DType:
    dtype: DType = sitk.GetArrayViewFromImage(sitk.Image([1, 1], source.GetPixelID())).dtype
    return dtype


def _image(name: str, format_name: str, source: Any, pixels: Callable[[], Any]) -> Image:
    size = tuple(source.GetSize())
    grid, frames, dtype = grid_of(name, size, affine_of(source)), size[3:], element_type(source)
    header = nifti_header.scanner_header()
    if frames:
        header["pixdim"][4], header["toffset"] = source.GetSpacing()[3], source.GetOrigin()[3]
    if source.HasMetaDataKey(DESCRIPTION):
        header["descrip"] = source.GetMetaData(DESCRIPTION).encode(errors="replace")[:79]

    count = source.GetNumberOfComponentsPerPixel() if isinstance(source, sitk.Image) else source.GetNumberOfComponents()
    if dtype == np.uint8 and count in _COLOURS:
        dtype = _COLOURS[count]
    elif count > 1 and dtype.kind != "c":  # NIfTI keeps a vector's components on the fifth axis
        frames = (*(frames or (1,)), count)
        header.set_intent("vector")

    def volumes() -> Iterator[Array]:
        require_memory(result.total_bytes, f"{name}: the image", "Check its header, or convert it to NIfTI.")
        array = sitk.GetArrayFromImage(pixels())
        if dtype.names:
            array = array.view(dtype)[..., 0]
        elif array.ndim > len(size):
            array = np.moveaxis(array, -1, 0)
        return volumes_of(array.T.reshape(result.shape, order="F"), dtype)

    result = Image(name, format_name, grid, frames, dtype, header, volumes)
    return result


def write(image: Image, path: Path, keys: Mapping[str, str]) -> None:
    if not can_hold(image) or (image.dtype.kind == "c" and path.suffix.lower() == ".mha"):
        raise FormatError(f"{path.name}: this format cannot hold {image.shape} voxels of {image.dtype}. Write NIfTI.")
    result = to_object(image)
    for key, value in {**keys, DESCRIPTION: description_of(image)}.items():
        if value:
            result.SetMetaData(key, value)
    with calling_itk(OSError, _WRITE_FAULTS):
        lower_case = path.with_suffix(path.suffix.lower())
        sitk.WriteImage(result, str(lower_case))
    lower_case.rename(path)


def can_hold(image: Image) -> bool:
    return len(image.extra_shape) <= 1 + (not image.dtype.names)


def to_object(image: Image) -> Any:
    is_vector = len(image.extra_shape) == 2 and not image.dtype.names
    values = image.stored()
    if image.scaling != UNSCALED:
        values = image.scaling.apply(values).astype(np.result_type(image.dtype, np.float32))
    if not image.dtype.names and is_vector:
        array = np.moveaxis((values[:, :, :, 0] if image.extra_shape[0] == 1 else values).T, 0, -1)
    else:
        array = np.ascontiguousarray(values.T)[..., None].view(np.uint8) if image.dtype.names else values.T
    is_vector = is_vector or bool(image.dtype.names)

    lps = np.asarray(RAS_TO_LPS @ image.grid.affine)
    if array.ndim - is_vector == 2 and (lps[2, [0, 1, 3]].any() or lps[:2, 2].any()):
        array = array[None]  # a 2D ITK image can only lie in the plane z = 0
    result = sitk.GetImageFromArray(array, isVector=is_vector)
    ndim = result.GetDimension()
    seconds = nifti_header.seconds_per_unit(image.header) or 1.0
    direction = np.eye(4)
    direction[:3, :3] = lps[:3, :3] / image.grid.spacing
    result.SetDirection(direction[:ndim, :ndim].ravel().tolist())
    result.SetSpacing([*image.grid.spacing, float(image.header["pixdim"][4]) * seconds or 1.0][:ndim])
    result.SetOrigin([*lps[:3, 3], float(image.header["toffset"]) * seconds][:ndim])
    return result
