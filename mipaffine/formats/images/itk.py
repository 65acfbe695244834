"""Files and objects through SimpleITK. ITK's world is LPS, and its arrays list the axes backwards.

`read` and `write` are those of PNG and TIFF, placed as ITK places them: from the top left pixel, along LPS's x and y.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from mipaffine._support.memory import require_memory
from mipaffine._support.types import Array, DType, Floats
from mipaffine.errors import FormatError, option, warn
from mipaffine.formats.images import PNG, TIFF, ImageFormat
from mipaffine.formats.images.header_fields import DESCRIPTION_KEY, Timing, VoxelKind, as_description
from mipaffine.formats.images.image import RGB, RGBA, UNSCALED, Image, damaged, grid_of, split_volumes
from mipaffine.formats.itk_calls import calling_itk
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.matrix import TransMatrix

_COLOURS = {3: RGB, 4: RGBA}
_PICTURE_TYPES = {PNG: ("uint8", "uint16"), TIFF: ("uint8", "int8", "uint16", "int16", "float32")}
_PNG_END = b"IEND\xaeB`\x82"
_SAME_PLACE = 1e-4  # mm


def read(path: Path, header_only: bool) -> Image:
    image = read_file(path, _picture_format(path))
    if image.grid.shape[2] > 1:
        raise FormatError(
            f"{path}: it has {image.grid.shape[2]} pages, which may be slices, channels or times. Save the stack as "
            "NIfTI or OME-Zarr."
        )
    return image


def write(image: Image, path: Path, threads: int) -> None:
    row = _picture_format(path)
    image = image.unscaled()
    if image.grid.shape[2] > 1 or image.volume_count > 1:
        raise FormatError(f"{path.name}: {row.name} holds one slice, and this image is {image.shape}. Write NIfTI.")
    if not image.dtype.names and image.dtype.name not in _PICTURE_TYPES[row]:
        raise FormatError(
            f"{path.name}: {row.name} cannot hold {image.dtype}. Choose {' or '.join(_PICTURE_TYPES[row])} with "
            f"{option('dtype')}, or write NIfTI."
        )
    plain = Grid(image.grid.shape, TransMatrix(np.diag([*image.grid.spacing * (-1, -1, 1), 1])), 2)
    if not np.allclose(plain.affine, image.grid.affine, atol=_SAME_PLACE):
        warn(f"{path.name}: {row.name} keeps the pixel size, but not the image's position or orientation.")
    picture = to_object(replace(image, grid=plain, extra_shape=()))
    write_file(picture, path, {})
    if not _is_whole(path, picture):
        raise OSError("it was not written to its end")


def _picture_format(path: Path) -> ImageFormat:
    return PNG if path.suffix.lower() in PNG.endings else TIFF


def _is_whole(path: Path, picture: Any) -> bool:
    """ITK takes no notice of a write that fails as the file is closed."""
    if _picture_format(path) is PNG:
        return path.read_bytes().endswith(_PNG_END)
    with calling_itk(OSError):
        found = sitk.ReadImage(str(path), imageIO="TIFFImageIO")
    # The pixel size follows the pixels, and is stored as a rounded fraction.
    same_size = np.allclose(found.GetSpacing(), picture.GetSpacing(), rtol=1e-3)
    return same_size and bool(sitk.Hash(found) == sitk.Hash(picture))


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
