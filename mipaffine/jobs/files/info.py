"""What `mipaffine info` says."""

from pathlib import Path

from mipaffine._support.choices import PointSpace
from mipaffine.errors import OptionError, option
from mipaffine.formats.gradients.table import ENDINGS
from mipaffine.formats.images.registry import is_dicom, is_folder, is_image, open_image
from mipaffine.formats.surfaces.registry import is_surface
from mipaffine.formats.tracts import is_tracts
from mipaffine.formats.transforms import bare, dicom, mtx
from mipaffine.formats.transforms.content import FileContent
from mipaffine.formats.transforms.registry import recognised_format
from mipaffine.formats.vois.registry import is_voi
from mipaffine.formats.warps.registry import recognised_warp
from mipaffine.geometry.coordinate_systems import RAS_TO_LPS
from mipaffine.jobs.files.info_directions import describe_surface, describe_table, describe_tracts
from mipaffine.jobs.files.info_images import describe_image
from mipaffine.jobs.files.info_matrices import rows_of, time_terms
from mipaffine.jobs.options import TransformOptions
from mipaffine.jobs.transforms.io import chain_between
from mipaffine.jobs.vois.io import load_vois
from mipaffine.voi.model import Voi


def describe(
    path: Path, image: Path | None = None, points_space: PointSpace | None = None, series: str | None = None
) -> dict[str, object]:
    """`image` and `points_space` serve a VOI file that needs them."""
    if is_surface(path):
        return describe_surface(path)
    if is_tracts(path):
        return describe_tracts(path, image)
    if any(path.suffix.lower() in endings for endings in ENDINGS.values()):
        return describe_table(path)
    if is_voi(path):
        return _describe_vois(load_vois(path, image, points_space=points_space, series=series))
    if is_dicom(path):
        return _describe_dicom(path, series)
    if is_image(path):
        return describe_image(open_image(path, series=series))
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
        return describe_image(read_from(export, False, wanted)) | facts
    export.account_for_damage(None)
    if is_folder(path) or candidates[0].has_pixels:
        return {"format": f"DICOM: choose a series with {option('series')}"} | facts
    (file,) = candidates[0].files
    file.require_whole()
    if file.kind != "Spatial Registration":
        return {"format": f"DICOM {file.kind}"} | facts
    return _describe_registration(dicom.parse(FileContent.read(path)))


def _describe_registration(registration: dicom.SpatialRegistration) -> dict[str, object]:
    moving = registration.registered
    return {
        "format": "dicom",
        "matrices": len(moving),
        "first_in_world_ras": rows_of(RAS_TO_LPS @ registration.pushes[moving[0]] @ RAS_TO_LPS),
        "from_frames_of_reference": moving,
        "into_frame_of_reference": registration.own,
    }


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
        return describe_image(open_image(source.path))  # one of nibabel's, or a refusal as an image
    if row and row.in_mipav_frame:
        return {"format": row.name} | _describe_mtx(mtx.parse(source))
    if row and row.needs_images:
        return {"format": f"{row.name}: it needs both images; use `matrix show`"}
    chain = chain_between(source.path, None, None, TransformOptions())
    found = recognised_warp(source) or row
    facts: dict[str, object] = {"format": found and found.name}
    if chain.has_warp:
        facts["steps"] = [step.description for step in chain.steps]
        facts["nearest_affine_in_world_ras"] = rows_of(chain.nearest_matrices[0])
        return facts
    facts["matrices"] = len(chain.affine.matrices)
    facts["first_in_world_ras"] = rows_of(chain.affine.matrices[0])
    return facts | time_terms(chain.affine.time)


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
