"""X5: HDF5 files of RAS vectors, in fslpy's layout or in nitransforms'. We write one file that has both."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, MipaffineError, warn
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.transforms.itk_binary import is_h5, require_stored
from mipaffine.formats.warps.vector_image import FieldToWrite
from mipaffine.geometry.grid import Grid
from mipaffine.warps.fields import IDENTITY, as_displacements, displacement_field, position_field
from mipaffine.warps.steps import Step, WarpStep


def recognises(source: FileContent) -> bool:
    if not is_h5(source):
        return False
    import h5py

    try:
        with h5py.File(source.path, "r", locking=False) as file:
            return _word(file, "Format") == "X5"
    except Exception:  # h5py raises half a dozen built-in types for a damaged file
        return source.path.suffix.lower() == ".x5"


def read(source: FileContent, images: ImagePair) -> list[Step]:
    import h5py

    try:
        with h5py.File(source.path, "r", locking=False) as file:
            return [_of_fslpy(file, source.path) if "Type" in file.attrs else _of_nitransforms(file, source.path)]
    except MipaffineError:
        raise
    except Exception as error:
        raise source.error(f"this file is cut off, or is not X5 ({error!s:.200}). Export it again.") from None


def render(field: FieldToWrite) -> bytes:
    import h5py

    buffer, moving = io.BytesIO(), field.images.moving
    with h5py.File(buffer, "w") as file:
        file.attrs.update(Format="X5", Version=np.uint16(1))
        group = file.create_group("TransformGroup/0")
        group.attrs.update(Type="nonlinear", SubType="densefield", Representation="displacements", ArrayLength=1)
        group["Transform"], group["DimensionKinds"] = (
            field.vectors(less=IDENTITY),
            np.array([*["space"] * 3, "vector"], "S"),
        )
        group["Domain/Grid"], group["Domain/Size"] = np.uint8(1), field.grid.shape
        group["Domain/Mapping"], group["Domain"].attrs["Coordinates"] = np.asarray(field.grid.affine), "cartesian"
        if moving is None:
            warn(f"{field.name}: nitransforms reads it, but fslpy needs the moving image too. {field.images.hints[0]}")
        else:
            file.attrs.update(Type="nonlinear", Version="0.1.0")
            file["Transform/Matrix"] = group["Transform"]  # a link, not a copy
            for name, grid in (("A", field.grid), ("B", moving.grid), ("Transform", field.grid)):
                file[f"{name}/Mapping/Matrix"], file[f"{name}/Mapping"].attrs["Type"] = (
                    np.asarray(grid.affine),
                    "affine",
                )
                space = {"Type": "image", "Size": np.array(grid.shape, np.uint32), "Scales": grid.spacing}
                file[name].attrs.update(
                    {"Type": "deformation", "SubType": "relative"} if name == "Transform" else space
                )
    return buffer.getvalue()


def _of_fslpy(file: Any, path: Path) -> WarpStep:
    _require(file, "Type", path, "nonlinear")
    kind, values = (
        _require(file["Transform"], "SubType", path, "relative", "absolute"),
        _vectors(file["Transform/Matrix"], path),
    )
    to_index = _grid(values.shape[:3], file["Transform/Mapping/Matrix"], path).affine.inv()
    field = (
        position_field(values, to_index) if kind == "absolute" else displacement_field(values, to_index, "undefined")
    )
    reference, moving = (_grid(file[side].attrs["Size"], file[f"{side}/Mapping/Matrix"], path) for side in "AB")
    return WarpStep.of(field, reference, moving)


def _of_nitransforms(file: Any, path: Path) -> WarpStep:
    if (count := len(file["TransformGroup"])) != 1:
        raise FormatError(
            f"{path}: its TransformGroup has {count} entries, and only one is supported. Save each apart."
        )
    group = file["TransformGroup/0"]
    _require(group, "Type", path, "nonlinear")
    _require(group, "SubType", path, "densefield")
    kind, values = (
        _require(group, "Representation", path, "displacements", "deformations"),
        _vectors(group["Transform"], path),
    )
    grid = _grid(values.shape[:3], group["Domain/Mapping"], path)
    values = as_displacements(values, grid.affine) if kind == "deformations" else values
    return WarpStep.of(displacement_field(values, grid.affine.inv(), "unmoved"), grid)


def _word(node: Any, key: str) -> str:
    value = node.attrs.get(key, "")
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _require(node: Any, key: str, path: Path, *known: str) -> str:
    if (word := _word(node, key)) not in known:
        raise FormatError(
            f"{path}: its {key} is {word[:40]!r}, and only {' or '.join(known)} is supported. Export a dense field, "
            "or a matrix in ITK's format."
        )
    return word


def _vectors(dataset: Any, path: Path) -> Array:
    if dataset.shape[3:] != (3,):
        raise FormatError(f"{path}: its field has the shape {dataset.shape}, not (X, Y, Z, 3). Export it again.")
    require_stored(dataset, path)
    values = np.empty(dataset.shape, np.float32, order="F")
    for start in range(0, len(values), 16):
        values[start : start + 16] = dataset.astype(np.float32)[start : start + 16]
    return values


def _grid(shape: Any, affine: Any, path: Path) -> Grid:
    from mipaffine.formats.images.image import grid_of

    if affine.shape != (4, 4):
        raise FormatError(f"{path}: {affine.name} is not a 4x4 matrix. Export it again.")
    require_stored(affine, path)
    return grid_of(str(path), tuple(map(int, shape[:3])), affine[()])
