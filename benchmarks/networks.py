"""To a network's grid and back, against nnU-Net, volresample and mrgrid. A peer that is missing is left out.

pip install torch volresample scikit-image pandas einops
pip install --no-deps nnunetv2 batchgenerators acvl-utils
"""

import importlib
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

import nibabel
import numpy as np

import mipaffine as ma
from benchmarks.harness import OURS, print_table, process, race, require_same, times
from mipaffine import ndimage, nnunet
from mipaffine.sampling.engine import thread_count

Entrants = dict[str, Callable[[], np.ndarray]]

_NNUNET = "nnunetv2.preprocessing.resampling.default_resampling"
_SCAN = (80, 320, 320)
_NETWORK = (133, 213, 213)
_CLASSES = 14
_MOST_OTHER_LABELS = 1e-3  # nnU-Net rounds the resized logits to float16


def run(folder: Path) -> None:
    rows = (*_logit_rows(), *_thick_slice_rows(), *_area_rows(folder))
    print_table("To a network and back, milliseconds", ["job", OURS, "peer", "its time", "ratio"], rows)


def _logit_rows() -> Iterator[list[object]]:
    organs = _organs(_NETWORK)
    logits = np.stack([(_smooth(_NETWORK, (30, 50, 50), n) + 4 * (organs == n)).astype("f2") for n in range(_CLASSES)])
    spacings = (1.5, 1.5, 1.5), (2.5, 1, 1)

    def running_argmax() -> np.ndarray:
        best = np.full(_SCAN, -np.inf, np.float32)
        winner = np.zeros(_SCAN, np.uint8)
        for label, channel in enumerate(logits):
            score = volresample.resample(channel.astype(np.float32), _SCAN, mode="linear")
            winner[score > best] = label
            np.maximum(best, score, out=best)
        return winner

    entrants: Entrants = {OURS: lambda: nnunet.logits_to_labels(logits, _SCAN, *spacings)}
    if volresample := _volresample():
        entrants["a running argmax over volresample"] = running_argmax
    if theirs := _peer(_NNUNET):
        resize = theirs.resample_data_or_seg_to_shape
        entrants["nnU-Net's default"] = lambda: resize(logits, _SCAN, *spacings, False, 1, 0, None).argmax(0)
    yield from _rows("14 float16 logits to 80x320x320 labels", entrants, _require_same_labels)


def _thick_slice_rows() -> Iterator[list[object]]:
    arguments = _ct((40, 320, 320))[None], (67, 213, 213), (5, 1, 1), (3, 1.5, 1.5), False, 3, 0, None
    entrants: Entrants = {OURS: lambda: nnunet.resample_data_or_seg_to_shape(*arguments)}
    if theirs := _peer(_NNUNET):
        entrants["nnU-Net's default"] = lambda: theirs.resample_data_or_seg_to_shape(*arguments)
    yield from _rows("a CT of 5 mm slices, cubic in the plane", entrants, lambda *pair: require_same(*pair, 1e-6))


def _area_rows(folder: Path) -> Iterator[list[object]]:
    """From 2.5 x 0.7 x 0.7 mm. The peers are exact only for whole factors, so their results are only near ours."""
    scan = _ct((100, 512, 512))
    shape = (62, 90, 90)
    entrants: Entrants = {OURS: lambda: ma.resample(scan, shape=shape, interp="area")}
    if volresample := _volresample():
        entrants["volresample's area"] = lambda: volresample.resample(scan, shape, mode="area")
    yield from _rows("a CT to 4 mm by area", entrants, lambda *pair: require_same(*pair, 1e-2))
    if not shutil.which("mrgrid"):
        return
    source = folder / "ct.nii"
    nibabel.save(nibabel.Nifti1Image(scan.T, np.diag([0.7, 0.7, 2.5, 1])), source)
    size = ",".join(map(str, shape[::-1]))
    flags = "-size", size, "-interp", "linear", "-nthreads", thread_count(), "-force"
    mrgrid = process("mrgrid", source, "regrid", folder / "theirs.nii", *flags)

    def loaded(write: Callable[[], object], name: str) -> np.ndarray:
        write()
        return nibabel.load(folder / name).get_fdata()

    def write_ours() -> None:
        ma.resample_file(source, folder / "ours.nii", shape=shape[::-1], interp="area", force=True)

    entrants = {OURS: lambda: loaded(write_ours, "ours.nii"), "mrgrid": lambda: loaded(mrgrid, "theirs.nii")}
    yield from _rows("the same, file to file, without our start-up", entrants, lambda *pair: require_same(*pair, 1e-2))


def _rows(
    job: str, entrants: Entrants, compare: Callable[[str, np.ndarray, np.ndarray], None]
) -> Iterator[list[object]]:
    results: dict[str, np.ndarray] = {}
    seconds = race({name: lambda name=name: results.update({name: entrants[name]()}) for name in entrants})
    for name in list(entrants)[1:]:
        compare(name, results[OURS], results[name])
        yield [job, 1000 * seconds[OURS], name, 1000 * seconds[name], times(seconds[name] / seconds[OURS])]
    if len(entrants) == 1:
        yield [job, 1000 * seconds[OURS], "", "", ""]


def _require_same_labels(name: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    if (share := np.mean(ours != theirs)) > _MOST_OTHER_LABELS:
        raise SystemExit(f"{name} gave other labels in {share:.2%} of the voxels")


def _peer(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _volresample() -> ModuleType | None:
    module = _peer("volresample")
    if module:
        module.set_num_threads(thread_count())
    return module


def _smooth(shape: tuple[int, ...], knots: tuple[int, ...], seed: int) -> np.ndarray:
    coarse = np.random.default_rng(seed).random(knots, np.float32)
    return ndimage.zoom(coarse, np.divide(shape, knots), order=1, mode="nearest", grid_mode=True)


def _body(shape: tuple[int, ...]) -> np.ndarray:
    y, x = np.ogrid[-1 : 1 : shape[1] * 1j, -1 : 1 : shape[2] * 1j]
    return (y / 0.6) ** 2 + (x / 0.85) ** 2 < 1


def _ct(shape: tuple[int, ...]) -> np.ndarray:
    noise = 15 * np.random.default_rng(0).standard_normal(shape, np.float32)
    return np.rint(np.where(_body(shape), _smooth(shape, (12, 40, 40), 1) * 1200 - 400, -1000) + noise)


def _organs(shape: tuple[int, ...]) -> np.ndarray:
    """Regions that touch each other inside a body, with 0 around it."""
    scores = np.random.default_rng(2).random((3, 4, 4, _CLASSES - 1), np.float32)
    return (ma.resample(scores, shape=shape, argmax=True) + 1) * _body(shape)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch))
