"""What scanners' makers keep in private elements, or do in their own way. Each has one module, and one row here.

A module turns its maker's habits into plain frames and their `Acquisition`, so nothing else asks who made a file.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mipaffine.formats.dicom.acquisition import Acquisition
from mipaffine.formats.dicom.frames import Frame, frames_of
from mipaffine.formats.dicom.headers import DicomFile
from mipaffine.formats.dicom.makers import canon, ge, philips, siemens, standard, united_imaging
from mipaffine.formats.dicom.makers.private import Private


class Maker(NamedTuple):
    names: tuple[str, ...]
    """How its Manufacturer starts, in capitals."""
    mark: Private | None
    """An element whose creator gives it away, where an anonymiser has changed the Manufacturer."""
    acquisition: Callable[[Frame], Acquisition]
    """Of a classic MR image."""
    enhanced_acquisition: Callable[[Frame], Acquisition] = standard.enhanced_acquisition


MAKERS = (
    Maker(("SIEMENS",), siemens.B_VALUE, siemens.acquisition),
    Maker(("GE ", "GEMS", "GENERAL ELECTRIC"), ge.SEQUENCE_NAME, ge.acquisition),
    Maker(("PHILIPS",), philips.B_VALUE, philips.acquisition, philips.enhanced_acquisition),
    Maker(("CANON", "TOSHIBA"), None, canon.acquisition),
    Maker(("UIH", "UNITED IMAGING"), united_imaging.B_VALUE, united_imaging.acquisition),
)
_UNKNOWN = Maker((), None, standard.unknown_acquisition)

# By the word in Image Type that marks a picture whose tiles are the slices of a volume.
_TILINGS = {"MOSAIC": siemens.tiles, "VFRAME": united_imaging.tiles}


def is_tiled(file: DicomFile) -> bool:
    return not _TILINGS.keys().isdisjoint(file.attributes.texts("ImageType"))


def slices_of(file: DicomFile) -> list[Frame]:
    """The file's frames with their acquisitions, or the tiles of its one frame."""
    frames = frames_of(file)
    if file.attributes.text("Modality") == "MR":
        maker = _maker_of(file)
        acquisition = maker.enhanced_acquisition if file.is_enhanced else maker.acquisition
        frames = [replace(frame, acquisition=acquisition(frame)) for frame in frames]
    tiles = next((_TILINGS[word] for word in file.attributes.texts("ImageType") if word in _TILINGS), None)
    if tiles is None or file.is_enhanced:
        return frames
    if len(frames) > 1:
        raise file.attributes.error("a mosaic of several frames is not supported. Export one file for each volume.")
    return tiles(frames[0])


def _maker_of(file: DicomFile) -> Maker:
    name = file.attributes.text("Manufacturer").upper() + " "
    named = next((maker for maker in MAKERS if name.startswith(maker.names)), None)
    return named or next((maker for maker in MAKERS if maker.mark and maker.mark.has_creator_in(file)), _UNKNOWN)
