"""The two images that many formats' frames depend on."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from mipaffine._support.records import record
from mipaffine.errors import MissingImageError, option
from mipaffine.geometry.grid import Grid
from mipaffine.geometry.world_affine import WorldAffine

if TYPE_CHECKING:
    from mipaffine.formats.images.image import Image


@record
class ImagePair:
    """The images on either side of a transform, as far as they are known."""

    moving: Image | None = None
    reference: Image | None = None
    mipav_flip: bool = True
    default: Image | None = None
    """The input, when the output stays in its frame. It stands in for a missing side of a MIPAV matrix."""
    options: tuple[str, str] = ("moving", "reference")
    """The options that give the two images."""
    other_hints: tuple[str | None, str | None] = (None, None)
    """For a side that no option gives: what to do instead."""
    stand_in: Image | None = None
    """What is given for an image within a chain whose frame cancels."""

    @property
    def hints(self) -> tuple[str, str]:
        """What to do about a missing moving and a missing reference image."""
        first, second = (
            other or f"Give it with {option(name)}." for name, other in zip(self.options, self.other_hints, strict=True)
        )
        return first, second

    def swapped(self) -> ImagePair:
        return replace(
            self,
            moving=self.reference,
            reference=self.moving,
            options=self.options[::-1],
            other_hints=self.other_hints[::-1],
        )

    def both(self, needed_by: str) -> tuple[Image, Image]:
        if self.moving is None or self.reference is None:
            sides = zip(("moving", "reference"), (self.moving, self.reference), self.hints, strict=True)
            missing = {role: hint for role, image, hint in sides if image is None}
            hints = " ".join(dict.fromkeys(missing.values()))
            raise MissingImageError(f"{needed_by} needs the {' and the '.join(missing)} image. {hints}")
        return self.moving, self.reference

    def grids_or(self, affine: WorldAffine) -> tuple[Grid | None, Grid | None]:
        """The moving and the reference grid: the images' where they are given, else those that `affine` records."""
        moving = self.moving.grid if self.moving else affine.moving
        reference = self.reference.grid if self.reference else affine.reference
        return moving, reference
