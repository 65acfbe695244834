"""X5: HDF5 files of RAS vectors, in fslpy's layout or in nitransforms'. We write one file that has both."""

import io

import numpy as np

from mipaffine._support.types import Array
from mipaffine.errors import FormatError, warn
from mipaffine.formats.transforms import hdf5
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.image_pair import ImagePair
from mipaffine.formats.warps.vector_image import FieldToWrite
from mipaffine.geometry.grid import Grid
from mipaffine.warps.fields import IDENTITY, as_displacements, displacement_field, position_field
from mipaffine.warps.gaps import longest_vector, mark_gaps
from mipaffine.warps.steps import Step, WarpStep


def recognises(source: FileContent) -> bool:
    if not hdf5.is_hdf5(source):
        return False
    try:
        with hdf5.opened(source, "X5") as file:
            return file.word("Format") == "X5"
    except FormatError:  # the name then decides whose damaged file it is
        return source.path.suffix.lower() == ".x5"


def read(source: FileContent, images: ImagePair) -> list[Step]:
    with hdf5.opened(source, "X5") as file:
        return [_of_fslpy(file) if file.word("Type") else _of_nitransforms(file)]


def render(field: FieldToWrite) -> bytes:
    import h5py

    buffer = io.BytesIO()
    moving = field.images.moving
    with h5py.File(buffer, "w") as file:
        file.attrs.update(Format="X5", Version=np.uint16(1))
        group = file.create_group("TransformGroup/0")
        group.attrs.update(Type="nonlinear", SubType="densefield", Representation="displacements", ArrayLength=1)
        group["Transform"] = field.vectors(less=IDENTITY)
        group["DimensionKinds"] = np.array(["space", "space", "space", "vector"], "S")
        group["Domain/Grid"] = np.uint8(1)
        group["Domain/Size"] = field.grid.shape
        group["Domain/Mapping"] = np.asarray(field.grid.affine)
        group["Domain"].attrs["Coordinates"] = "cartesian"
        if moving is None:
            warn(f"{field.name}: nitransforms reads it, but fslpy needs the moving image too. {field.images.hints[0]}")
        else:
            file.attrs.update(Type="nonlinear", Version="0.1.0")
            file["Transform/Matrix"] = group["Transform"]  # a link, not a copy
            for name, grid, attributes in (
                ("A", field.grid, _image_attributes(field.grid)),
                ("B", moving.grid, _image_attributes(moving.grid)),
                ("Transform", field.grid, {"Type": "deformation", "SubType": "relative"}),
            ):
                file[f"{name}/Mapping/Matrix"] = np.asarray(grid.affine)
                file[f"{name}/Mapping"].attrs["Type"] = "affine"
                file[name].attrs.update(attributes)
    return buffer.getvalue()


def _image_attributes(grid: Grid) -> dict[str, object]:
    return {"Type": "image", "Size": np.array(grid.shape, np.uint32), "Scales": grid.spacing}


def _of_fslpy(file: hdf5.Node) -> WarpStep:
    _one_of(file, "Type", "nonlinear")
    kind = _one_of(file["Transform"], "SubType", "relative", "absolute")
    values, grid = _field(file["Transform/Matrix"], file["Transform/Mapping/Matrix"])
    to_index = grid.affine.inv()
    if kind == "absolute":
        field = position_field(values, to_index)
    else:
        field = displacement_field(values, to_index, "undefined")
    reference = _grid(file["A"].integers("Size"), file["A/Mapping/Matrix"])
    moving = _grid(file["B"].integers("Size"), file["B/Mapping/Matrix"])
    return WarpStep.of(field, reference, moving)


def _of_nitransforms(file: hdf5.Node) -> WarpStep:
    count = len(file["TransformGroup"].names())
    if count != 1:
        raise file.source.error(f"its TransformGroup has {count} entries, and only one is supported. Save each apart.")
    group = file["TransformGroup/0"]
    _one_of(group, "Type", "nonlinear")
    _one_of(group, "SubType", "densefield")
    kind = _one_of(group, "Representation", "displacements", "deformations")
    values, grid = _field(group["Transform"], group["Domain/Mapping"])
    if kind == "deformations":
        values = as_displacements(values, grid.affine)
    return WarpStep.of(displacement_field(values, grid.affine.inv(), "unmoved"), grid)


def _one_of(node: hdf5.Node, attribute: str, *known: str) -> str:
    word = node.word(attribute)
    if word not in known:
        raise node.source.error(
            f"its {attribute} is {word[:40]!r}, and only {' or '.join(known)} is supported. Export a dense field, "
            "or a matrix in ITK's format."
        )
    return word


def _field(dataset: hdf5.Node, affine: hdf5.Node) -> tuple[Array, Grid]:
    if dataset.shape[3:] != (3,) or 0 in dataset.shape:
        raise dataset.source.error(f"its field has the shape {dataset.shape}, not (X, Y, Z, 3). Export it again.")
    values = dataset.volumes()
    grid = _grid(values.shape, affine)
    mark_gaps(values, longest_vector(grid))
    return values, grid


def _grid(shape: tuple[int, ...], affine: hdf5.Node) -> Grid:
    from mipaffine.formats.images.image import grid_of

    if affine.shape != (4, 4):
        raise affine.source.error(f"{affine.handle.name} is not a 4x4 matrix. Export it again.")
    if len(shape) < 2:
        raise affine.damaged(f"the Size {shape} is not that of an image")
    return grid_of(str(affine.source.path), shape[:3], affine.few_numbers().reshape(4, 4))
