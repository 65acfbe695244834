"""Affine resampling of medical images.

One convention holds throughout: a transform pushes a point of the moving image to the reference, in world
RAS millimetres. The names in `__all__` are the public interface; all other modules may change.
"""

import importlib
from typing import TYPE_CHECKING

from mipaffine.errors import (
    ClusterError,
    FileAccessError,
    FormatError,
    MatrixError,
    MipaffineError,
    MipaffineWarning,
    MissingImageError,
    NonFiniteMatrixError,
    NotInstalledError,
    OptionError,
    OutputExistsError,
    ProjectiveMatrixError,
    SingularMatrixError,
    TooLargeError,
)

if TYPE_CHECKING:
    from mipaffine.batching import RowResult, batch
    from mipaffine.comparison import compare_transforms
    from mipaffine.file_job import resample_file
    from mipaffine.formats.transforms.itk_classes import from_sitk, to_sitk
    from mipaffine.formats.transforms.mtx import MtxEntry, MtxSettings, read_mtx, write_mtx
    from mipaffine.geometry.algebra import mean_transform, nearest_rigid, transform_power
    from mipaffine.geometry.landmarks import fit_landmarks
    from mipaffine.geometry.matrix import TransformLabel, TransMatrix
    from mipaffine.geometry.motion import motion_parameters
    from mipaffine.geometry.series import TransformSeries
    from mipaffine.geometry.spacetime import SpaceTimeAffine
    from mipaffine.masks import trace_mask, voi_mask
    from mipaffine.pictures import plot_motion, view
    from mipaffine.resampling import resample
    from mipaffine.transform_files import load_transform, load_transforms, save_transform
    from mipaffine.voi.model import Curve, Voi
    from mipaffine.voi_files import load_voi, load_vois, reslice_voi, save_voi, transform_voi_file

__all__ = [
    "ClusterError",
    "Curve",
    "FileAccessError",
    "FormatError",
    "MatrixError",
    "MipaffineError",
    "MipaffineWarning",
    "MissingImageError",
    "MtxEntry",
    "MtxSettings",
    "NonFiniteMatrixError",
    "NotInstalledError",
    "OptionError",
    "OutputExistsError",
    "ProjectiveMatrixError",
    "RowResult",
    "SingularMatrixError",
    "SpaceTimeAffine",
    "TooLargeError",
    "TransMatrix",
    "TransformLabel",
    "TransformSeries",
    "Voi",
    "batch",
    "compare_transforms",
    "fit_landmarks",
    "from_sitk",
    "load_transform",
    "load_transforms",
    "load_voi",
    "load_vois",
    "mean_transform",
    "motion_parameters",
    "nearest_rigid",
    "plot_motion",
    "read_mtx",
    "resample",
    "resample_file",
    "reslice_voi",
    "save_transform",
    "save_voi",
    "to_sitk",
    "trace_mask",
    "transform_power",
    "transform_voi_file",
    "view",
    "voi_mask",
    "write_mtx",
]

# Loaded on first use, so that the command starts at once.
_LAZY = {
    "batching": ("RowResult", "batch"),
    "comparison": ("compare_transforms",),
    "file_job": ("resample_file",),
    "formats.transforms.itk_classes": ("from_sitk", "to_sitk"),
    "formats.transforms.mtx": ("MtxEntry", "MtxSettings", "read_mtx", "write_mtx"),
    "geometry.algebra": ("mean_transform", "nearest_rigid", "transform_power"),
    "geometry.landmarks": ("fit_landmarks",),
    "geometry.matrix": ("TransMatrix", "TransformLabel"),
    "geometry.motion": ("motion_parameters",),
    "geometry.series": ("TransformSeries",),
    "geometry.spacetime": ("SpaceTimeAffine",),
    "masks": ("trace_mask", "voi_mask"),
    "pictures": ("plot_motion", "view"),
    "resampling": ("resample",),
    "transform_files": ("load_transform", "load_transforms", "save_transform"),
    "voi.model": ("Curve", "Voi"),
    "voi_files": ("load_voi", "load_vois", "reslice_voi", "save_voi", "transform_voi_file"),
}

if not TYPE_CHECKING:  # a visible __getattr__ would make type checkers accept any name

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        if name == "ndimage":
            return importlib.import_module(f"{__name__}.ndimage")
        for module, names in _LAZY.items():
            if name in names:
                value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
                return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__all__)
else:
    __version__: str
