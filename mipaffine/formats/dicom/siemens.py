"""The private elements that describe a Siemens mosaic."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from mipaffine._support.types import Floats
from mipaffine.formats.dicom.headers import Attributes


def mosaic_layout(attributes: Attributes, dataset: Any) -> tuple[int, Floats | None]:
    """The number of tiles, and the direction from each to the next if the file gives it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # nibabel calls its DICOM readers experimental
        from nibabel.nicom import csareader

    count = normal = None
    if header := _private(dataset, 0x0029, 0x10, "SIEMENS CSA HEADER"):
        fields = csareader.read(header)
        count, normal = csareader.get_n_mosaic(fields), csareader.get_slice_normal(fields)
    count = count or _private(dataset, 0x0019, 0x0A, "SIEMENS MR HEADER")
    if isinstance(count, bytes):
        count = int.from_bytes(count[:2], "little")
    if not count or count < 1:
        raise attributes.error(
            "this is a Siemens mosaic without NumberOfImagesInMosaic, which anonymisers remove. "
            "Export it again with its private elements."
        )
    return int(count), None if normal is None else np.asarray(normal, np.float64)


def _private(dataset: Any, group: int, offset: int, creator: str) -> Any:
    with suppress(KeyError):
        return dataset.get_private_item(group, offset, creator).value
    return None
