"""The methods of MIPAV's own TransMatrix, and what to write in their place."""

# By their names in lower case, since MIPAV has had both Mult and mult.
_IN_THEIR_PLACE = {
    "settranslate": "m = m.translate(x, y, z)",
    "setrotate": "m = m.rotate(x, y, z), or m = m.rotate_axes(x_axis, y_axis, z_axis)",
    "setskew": "m = m.skew(x, y, z)",
    "setzoom": "m = m.zoom(x, y, z)",
    "settransform": "m = TransMatrix.from_set_transform(translate, rotate)",
    "makeidentity": "m = TransMatrix.identity()",
    "inverse": "m = m.inv()",
    "invert": "m = m.inv()",
    "mult": "m = m @ other",
    "multleft": "m = other @ m",
    "transform": "m.apply(points)",
    "transformaspoint3df": "m.apply(points)",
    "transformasvector3df": "m.apply(points)",  # despite its name, it adds the translation
    "decomposematrix": "m.decompose(), whose angles are in degrees",
    "determinant": "m.det()",
    "isidentity": "m.is_identity()",
    "getdim": "m.shape[0]",
    "gettransformid": "m.label",
    "settransformid": "m = TransMatrix(m, label=label)",
    "get": "m[row, column]",
    "set": "TransMatrix(array), with the entry changed in array = numpy.array(m)",
    "setmatrix": "m = TransMatrix(array)",
    "clone": "m itself, which never changes",
    "copy": "m itself, which never changes",
    "readmatrix": "m = mipaffine.load_transform(path, moving=image, reference=reference)",
    "savematrix": "mipaffine.save_transform(m, path, moving=image, reference=reference)",
}


def no_such_attribute(matrix: object, name: str) -> AttributeError:
    problem = f"{type(matrix).__name__!r} object has no attribute {name!r}"
    ours = _IN_THEIR_PLACE.get(name.lower().replace("_", "")) if not name.startswith("_") else None
    if ours is None:
        return AttributeError(problem)
    return AttributeError(f"{problem}. For a matrix m, write {ours}.")
