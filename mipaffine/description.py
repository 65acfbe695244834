"""What `mipaffine info` and `mipaffine matrix show` say."""

from pathlib import Path
from typing import Any

import numpy as np

from mipaffine.errors import OptionError
from mipaffine.formats.images import is_image, open_image
from mipaffine.formats.transforms import bare, mtx, recognised_format
from mipaffine.formats.transforms.common import Source
from mipaffine.formats.vois import is_voi
from mipaffine.geometry.matrix import TransMatrix
from mipaffine.geometry.spacetime import TimeMap
from mipaffine.transform_files import Resolved, resolve
from mipaffine.voi.model import Voi
from mipaffine.voi_files import load_vois


def describe(path: Path, image: Path | None = None, points_space: str | None = None) -> dict[str, Any]:
    """`image` and `points_space` serve a VOI file that needs them."""
    if is_voi(path):
        return _describe_vois(load_vois(path, image, points_space=points_space))
    return _describe_image(path) if is_image(path) else _describe_transform(Source.read(path))


def _describe_vois(vois: list[Voi]) -> dict[str, Any]:
    def volume(voi: Voi) -> float | None:
        try:
            return voi.volume
        except OptionError:
            return None

    return {
        "names": [voi.name for voi in vois],
        "kinds": ["+".join(sorted({curve.kind for curve in voi.curves})) for voi in vois],
        "curves": [len(voi.curves) for voi in vois],
        "points": [sum(map(len, voi.curves)) for voi in vois],
        "length_mm": [voi.length for voi in vois],
        "volume_mm3": list(map(volume, vois)),
    }


def _describe_image(path: Path) -> dict[str, Any]:
    """Reads every voxel, so a damaged file is reported."""
    from mipaffine.formats.images.nifti_header import seconds_per_unit
    from mipaffine.storage import value_ranges

    image = open_image(path)
    grid, header = image.grid, image.header
    ranges = value_ranges(image)
    facts = {
        "format": image.format,
        "shape": list(image.shape),
        "dtype": "".join(image.dtype.names or image.dtype.name),
        "scaling": list(image.scaling),
        "range": [min(least for least, _ in ranges), max(most for _, most in ranges)],
        "spacing_mm": grid.spacing[: grid.ndim].tolist(),
        "orientation": grid.axis_codes,
        "oblique_degrees": grid.obliquity,
        "center_ras_mm": grid.center.tolist(),
        "affine_ras_mm": _rows(grid.affine),
    }
    if image.frames and (seconds := seconds_per_unit(header)):
        facts["tr_seconds"] = float(header["pixdim"][4]) * seconds
    if image.format.startswith("NIfTI"):
        facts |= {form: header.get_value_label(f"{form}_code") for form in ("sform", "qform")}
        facts["intent"] = header.get_intent()[0]
    if description := header["descrip"].item().decode(errors="replace"):
        facts["description"] = description
    return facts


def _describe_transform(source: Source) -> dict[str, Any]:
    """As much as the file says without its images."""
    name = recognised_format(source)
    if name is None and bare.recognises(source):
        matrices = bare.parse(source, three_rows=True)
        return {
            "format": "bare matrix: give it a FORMAT: prefix",
            "matrices": len(matrices),
            "first": _rows(matrices[0]),
        }
    if name == "mipav":
        entries = mtx.parse(source)
        facts = {"format": name, "matrices": len(entries), "first_in_mipav_frame": _rows(entries[0].matrix)}
        return facts | (vars(entries[0].settings) if entries[0].settings else {})
    stored = resolve(source.path, None, None).stored
    facts = {"format": name, "matrices": len(stored.matrices), "first_in_world_ras": _rows(stored.matrices[0])}
    return facts | _time_terms(stored.time)


def _time_terms(time: TimeMap) -> dict[str, Any]:
    return {} if time.is_identity else {"tscale": time.scale, "toff": time.offset}


def describe_matrices(resolved: Resolved) -> list[dict[str, Any]]:
    moving, reference = resolved.images.moving, resolved.images.reference
    direction = (
        f"pushes points of {moving.name if moving else 'the moving image'} to "
        f"{reference.name if reference else 'the reference'}, in world RAS mm"
    )
    return [
        {"ras": _rows(matrix), **matrix.decompose(), "determinant": matrix.det()}
        | {"rigid": matrix.is_rigid(), "mirrors": matrix.det() < 0, "direction": direction}
        | _time_terms(resolved.stored.time)
        for matrix in resolved.matrices
    ]


def _rows(matrix: TransMatrix) -> Any:
    return np.asarray(matrix).tolist()
