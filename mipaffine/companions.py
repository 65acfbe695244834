"""VOI files that move with an image in one call."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mipaffine._types import PathLike
from mipaffine.chain import Chain
from mipaffine.errors import OptionError
from mipaffine.formats.images.image import Image
from mipaffine.formats.vois import FORMATS
from mipaffine.options import ResampleOptions, given
from mipaffine.voi.model import Voi
from mipaffine.voi_files import center_for, context_for, load_vois, move, writer_for


@dataclass(frozen=True)
class Companions:
    files: list[tuple[Path, list[Voi]]]
    image: Image
    mipav_flip: bool

    @classmethod
    def read(
        cls, paths: PathLike | Sequence[PathLike], image: Image, points_space: str | None, options: ResampleOptions
    ) -> Companions:
        flip = given(options.get("mipav_flip"), True)
        paths = [paths] if isinstance(paths, str | os.PathLike) else paths
        files = [(Path(path), load_vois(path, image, points_space=points_space, mipav_flip=flip)) for path in paths]
        return cls(files, image, flip)

    @property
    def vois(self) -> list[Voi]:
        return [voi for _, vois in self.files for voi in vois]

    def centred(self, options: ResampleOptions) -> ResampleOptions:
        return {**options, "center": center_for(options, self.vois)}

    def writers(
        self, output: Path, chain: Chain, result: Image, reference: Image | None, *, reslice: bool, force: bool
    ) -> dict[Path, Callable[[], None]]:
        """What writes each moved file, by its path. Whatever can be refused is refused here."""
        name = _uncompressed(output)
        is_nifti = name.suffix.lower() in (".nii", ".hdr", ".img")
        written = replace(result, name=str(output), format="NIfTI-1" if is_nifti else name.suffix[1:].upper())
        writers = {}
        for path, vois in self.files:
            target = moved_voi_path(output, path)
            if target in writers:
                raise OptionError(f"{target}: two --voi files share the name {path.name}. Rename one.")
            if path.is_file() and path.suffix.lower() not in FORMATS:
                raise OptionError(
                    f"{path}: the name gives no format for the moved VOI. Rename it, or use `voi transform`."
                )
            image = (reference or self.image) if path.suffix.lower() == ".dcm" else written
            context = context_for(target, image, None, self.mipav_flip)
            writers[target] = writer_for(move(vois, chain), context, reslice=reslice, force=force)
        return writers


def moved_voi_path(output: Path, voi: Path) -> Path:
    return output.with_name(f"{_uncompressed(output).stem}_{voi.name}")


def _uncompressed(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path
