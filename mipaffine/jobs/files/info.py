"""What `mipaffine info` says."""

from pathlib import Path
from typing import Any

import numpy as np

from mipaffine._support.choices import PointSpace
from mipaffine._support.types import Floats
from mipaffine.errors import FormatError, OptionError, option, warn
from mipaffine.formats.gradients import ENDINGS, read_mrtrix, read_numbers, tables_beside
from mipaffine.formats.images.components import declared_components, declared_kind
from mipaffine.formats.images.image import Image
from mipaffine.formats.images.registry import is_dicom, is_folder, is_image, open_header, open_image
from mipaffine.formats.surfaces.registry import is_surface, read_surface
from mipaffine.formats.tracts import is_tracts, read_tracts
from mipaffine.formats.transforms import bare, dicom, mtx
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.registry import recognised_format, require_plausible
from mipaffine.formats.vois.registry import is_voi
from mipaffine.formats.warps.afni import head_of
from mipaffine.formats.warps.registry import open_image_or_warp, recognised_warp, stated_format
from mipaffine.formats.warps.unread import refuse_by_name
from mipaffine.jobs.files.info_matrices import rows_of, time_terms
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.resampling.output_type import value_ranges
from mipaffine.jobs.transforms.io import chain_between
from mipaffine.jobs.vois.io import load_vois
from mipaffine.voi.model import Voi
from mipaffine.warps.steps import Steps


def describe(
    path: Path, image: Path | None = None, points_space: PointSpace | None = None, series: str | None = None
) -> dict[str, object]:
    """`image` and `points_space` serve a VOI file that needs them."""
    if is_surface(path):
        return _describe_surface(path)
    if is_tracts(path):
        return _describe_tracts(path, image)
    if any(path.suffix.lower() in endings for endings in ENDINGS.values()):
        return _describe_table(path)
    if is_voi(path):
        return _describe_vois(load_vois(path, image, points_space=points_space, series=series))
    if is_dicom(path):
        return _describe_dicom(path, series)
    if is_image(path):
        return _describe_image(open_image_or_warp(path) if series is None else open_image(path, series=series))
    if head := head_of(path):
        return _describe_image(open_image(head))
    refuse_by_name(path)
    return _describe_transform(FileContent.read(path))


def _describe_dicom(path: Path, wanted: str | None) -> dict[str, object]:
    """The list of series, with the image that the path stands for if there is just one."""
    from mipaffine.formats.dicom.folders import scan
    from mipaffine.formats.images.dicom import listing, read_from

    export = scan(path)
    rows = listing(export)
    facts: dict[str, object] = {"series": rows}
    candidates = export.candidates()
    is_one = (
        len(candidates) == 1 and candidates[0].has_pixels and sum(row["uid"] == candidates[0].uid for row in rows) == 1
    )
    if wanted is not None or is_one or not candidates:
        return _describe_image(read_from(export, False, wanted)) | facts
    export.account_for_damage(None)
    if is_folder(path) or candidates[0].has_pixels:
        return {"format": f"DICOM: choose a series with {option('series')}"} | facts
    (file,) = candidates[0].files
    file.require_whole()
    if file.sop_class not in (dicom.RIGID, dicom.DEFORMABLE):
        return {"format": f"DICOM {file.kind}"} | facts
    return _describe_registration(dicom.parse(FileContent.read(path)), path)


def _describe_registration(registration: dicom.SpatialRegistration, path: Path) -> dict[str, object]:
    moving = registration.registered
    first = registration.pushes[moving[0]]
    facts: dict[str, object] = {"format": "dicom"}
    if first.is_warp:
        require_plausible([first], path)
        facts |= _describe_warp(Steps((first,), str(path)))
    else:
        facts |= {"matrices": len(moving), "first_in_world_ras": rows_of(first.linear.matrices[0])}
    facts["from_frames_of_reference"] = list(map(registration.frame_of, moving))
    facts["into_frame_of_reference"] = registration.own
    return facts


def _describe_vois(vois: list[Voi]) -> dict[str, object]:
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


def _describe_transform(source: FileContent) -> dict[str, object]:
    """As much as the file says without its images."""
    row = recognised_format(source)
    if row is None and bare.is_bare(source):
        return _describe_bare(source)
    if row is None and "\0" in source.text[:512]:
        return _describe_image(open_image(source.path))  # one of nibabel's, or a refusal as an image
    if row and row.in_mipav_frame:
        return {"format": row.name} | _describe_mtx(mtx.parse(source))
    if row and row.needs_images:
        return {"format": f"{row.name}: it needs both images; use `matrix show`"}
    chain = chain_between(source.path, None, None, TransformOptions())
    found = recognised_warp(source) or row
    facts: dict[str, object] = {"format": found and found.name}
    if chain.has_warp:
        return facts | _describe_warp(chain)
    facts["matrices"] = len(chain.affine.matrices)
    facts["first_in_world_ras"] = rows_of(chain.affine.matrices[0])
    return facts | time_terms(chain.affine.time)


def _describe_warp(warp: Steps) -> dict[str, object]:
    return {
        "steps": [step.description for step in warp.steps],
        "nearest_affine_in_world_ras": rows_of(warp.nearest_matrices[0]),
    }


def _describe_bare(source: FileContent) -> dict[str, object]:
    lines = bare.numeric_lines(source)
    width = len(lines[0].numbers())
    if width in (3, 6):
        return {"format": "bare numbers: give them a FORMAT: prefix", "rows": len(lines), "columns": width}
    matrices = bare.parse(source, three_rows=True)
    return {"format": "bare matrix: give it a FORMAT: prefix", "matrices": len(matrices), "first": rows_of(matrices[0])}


def _describe_mtx(entries: list[mtx.MtxEntry]) -> dict[str, object]:
    matrix, settings = entries[0]
    facts: dict[str, object] = {"matrices": len(entries), "first_in_mipav_frame": rows_of(matrix)}
    return facts | vars(settings) if settings else facts


_SHELL_WIDTH = 80  # s/mm²


def _describe_table(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".b":
        return {"format": "MRtrix gradients, in world RAS", **shells_of(read_mrtrix(path).b_values)}
    rows = read_numbers(path)
    if path.suffix.lower() in ENDINGS[".bval"]:
        return {"format": "FSL b-values", **shells_of(rows.ravel())}
    vectors = rows.T if len(rows) == 3 else rows
    return {
        "format": "FSL gradients, along the voxel axes",
        "volumes": len(vectors),
        "zero": int(np.sum(~vectors.any(axis=1))),
    }


def shells_of(b_values: Floats) -> dict[str, Any]:
    ordered = np.sort(b_values)
    shells = np.split(ordered, np.flatnonzero(np.diff(ordered) > _SHELL_WIDTH) + 1)
    return {
        "volumes": len(b_values),
        "shells_b": [round(each.mean()) for each in shells],
        "shell_sizes": list(map(len, shells)),
    }


def _describe_surface(path: Path) -> dict[str, Any]:
    surface = read_surface(path, None, places=False)
    facts = {"format": surface.format, "vertices": len(surface.points), "triangles": len(surface.triangles)}
    if surface.format == "FreeSurfer":
        facts["volume_geometry"] = surface.grid is not None
    return facts | _bounds(surface.points)


def _describe_tracts(path: Path, image: Path | None) -> dict[str, Any]:
    header = open_header(image)
    tracts = read_tracts(path, header.grid if header else None)
    count = 0
    points = 0
    ends = np.empty((0, 3))
    for batch in tracts.batches():
        count += len(batch.lengths)
        points += len(batch.points)
        both = np.concatenate([ends, batch.points])
        if len(both):
            ends = np.array([both.min(axis=0), both.max(axis=0)])
    facts = {"format": tracts.format, "streamlines": count, "points": points, "data": list(tracts.data_names)}
    if tracts.grid:
        facts |= {"shape": list(tracts.grid.shape), "orientation": tracts.grid.axis_codes}
    return facts | _bounds(ends)


def _bounds(points: Floats) -> dict[str, Any]:
    return {"bounds_ras_mm": [points.min(axis=0).tolist(), points.max(axis=0).tolist()]} if len(points) else {}


def _describe_image(image: Image) -> dict[str, Any]:
    """Reads every voxel, so a damaged file is reported."""
    grid = image.grid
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
        "affine_ras_mm": rows_of(grid.affine),
    }
    if image.extra_shape and image.time.is_time:
        facts["tr_seconds"] = image.time.step
    facts |= image.source_metadata.facts()
    if image.description:
        facts["description"] = image.description.decode(errors="replace")
    if package := stated_format(image):
        return facts | {"as_a_warp": package}
    return facts | _describe_directions(image)


def _describe_directions(image: Image) -> dict[str, Any]:
    if kind := declared_kind(image):
        frame = "its own" if declared_components(image) else f"not stated: give {option('convention')}"
        return {"data": kind, "frame": frame}
    if image.gradients:
        try:
            return {"gradients": "in its header", **shells_of(image.gradients().b_values)}
        except FormatError as error:  # the image is still of use
            warn(f"its gradients cannot be read. {error}")
            return {}
    beside = tables_beside(image)
    return {"gradients": list(map(str, beside.values()))} if beside else {}
