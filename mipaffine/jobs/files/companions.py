"""VOI files that move with an image in one call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mipaffine._support.choices import PointSpace
from mipaffine._support.records import record
from mipaffine.errors import OptionError
from mipaffine.formats.images.image import Image
from mipaffine.formats.vois.registry import has_voi_ending
from mipaffine.formats.vois.voi_file import VoiFile
from mipaffine.jobs.files.account import moved_voi_path
from mipaffine.jobs.options import CompanionOptions
from mipaffine.jobs.transforms.chain import Chain
from mipaffine.jobs.vois.io import load_vois, voi_file_at
from mipaffine.jobs.vois.move import move_for, writer_for
from mipaffine.voi.model import Voi


@record
class Companions:
    files: list[tuple[Path, list[Voi]]]
    image: Image
    reslice: bool

    @classmethod
    def read(
        cls, image: Image, options: CompanionOptions, points_space: PointSpace | None, mipav_flip: bool
    ) -> Companions:
        load = partial(load_vois, image=image, points_space=points_space, mipav_flip=mipav_flip)
        return cls([(path, load(path)) for path in options.voi], image, options.reslice)

    @property
    def vois(self) -> list[Voi]:
        return [voi for _, vois in self.files for voi in vois]

    def writers(self, stem: Path, chain: Chain, written: Image, *, force: bool) -> dict[Path, Callable[[], None]]:
        """What writes each moved file, by its path. Whatever can be refused is refused here."""
        writers = {}
        for path, vois in self.files:
            target = moved_voi_path(stem, path)
            if path.is_file() and not has_voi_ending(path):
                raise OptionError(
                    f"{path}: the name gives no format for the moved VOI. Rename it, or use `voi transform`."
                )
            needs_series = VoiFile(path).refers_to_series and written.dicom is None
            image = (chain.images.reference or self.image) if needs_series else written
            file = voi_file_at(target, image, None, chain.images.mipav_flip)
            moved = move_for(vois, chain, file, reslice=self.reslice)
            writers[target] = writer_for(moved, file, chain, reslice=self.reslice, force=force)
        return {path: write for path, write in writers.items() if write}
