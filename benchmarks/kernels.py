"""`ma.resample` in memory against every peer, and the drop-in against SciPy."""

from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage, spatial

import mipaffine as ma
from benchmarks.harness import OURS, print_table, race, require_same, template, times
from benchmarks.peers import PEERS
from mipaffine.ndimage import affine_transform

OBLIQUE = {"rotate": (10, 15, 20)}
# Kernels that differ by design, and integers that some peers truncate.
_AGREEMENT = {"lagrange3": 2e-3, "sinc": 2e-3, "int16": 2e-4, "uint8": 3e-3}
_ONLY_FAST_PEERS_ABOVE = 5e7  # voxels


def jobs() -> Iterator[tuple[str, np.ndarray, str, dict[str, object]]]:
    head = np.asarray(template().dataobj)
    for kernel in ("nearest", "linear", "bspline3", "lagrange3", "sinc"):
        yield kernel, head, kernel, OBLIQUE
    yield "label, 100 labels", parcellation(head), "label", OBLIQUE
    yield "linear, int16", (head * 16).astype(np.int16), "linear", OBLIQUE
    yield "linear, uint8", head.astype(np.uint8), "linear", OBLIQUE
    yield "bspline3, int16", (head * 16).astype(np.int16), "bspline3", OBLIQUE
    yield "linear, quarter turn", head, "linear", {"rotate": (0, 90, 0), "translate": (0.3, 0.3, 0.3)}
    yield "nearest, quarter turn", head, "nearest", {"rotate": (0, 90, 0)}
    for kernel in ("linear", "bspline3", "sinc"):
        yield f"{kernel}, zoom", head, kernel, {"zoom": (1.21, 1.33, 0.93)}
    yield "linear, 64^3", resized(head, (64, 64, 64)), "linear", OBLIQUE
    yield "linear, 512^3", resized(head, (512, 512, 512)), "linear", OBLIQUE
    yield "linear, 2D 4096^2", resized(head[:, :, 90], (4096, 4096)), "linear", {"rotate": 20}


def resized(data: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.asfortranarray(ma.resample(nibabel.Nifti1Image(data, np.eye(4)), shape=shape).dataobj)


def parcellation(head: np.ndarray) -> np.ndarray:
    inside = np.argwhere(head > 0)
    seeds = np.random.default_rng(0).choice(inside, 100)
    labels = np.zeros_like(head, np.int16)
    labels[tuple(inside.T)] = spatial.KDTree(seeds).query(inside)[1] + 1
    return labels


def push_for(data: np.ndarray, motion: dict[str, object]) -> ma.TransMatrix:
    return ma.TransMatrix.from_params(**motion, center=(np.array(data.shape) - 1) / 2).to_3d()


def timed(data: np.ndarray, kernel: str, motion: dict[str, object]) -> dict[str, float]:
    image, push = nibabel.Nifti1Image(data, np.eye(4)), push_for(data, motion)
    entrants = {OURS: lambda: np.asarray(ma.resample(image, push, interp=kernel).dataobj)}
    ours = entrants[OURS]()
    # Peers treat the border in their own ways.
    core = np.zeros(data.shape, np.uint8, order="F")
    core[(slice(5, -5),) * data.ndim] = 1
    interior = np.asarray(ma.resample(nibabel.Nifti1Image(core, np.eye(4)), push, interp="nearest").dataobj) > 0
    for name, peer in PEERS.items():
        is_too_slow = data.size > _ONLY_FAST_PEERS_ABOVE and name in ("SciPy", "nilearn")
        if not is_too_slow and (run := peer(data, np.asarray(push.inv()), kernel)):
            share = _AGREEMENT.get(kernel) or _AGREEMENT.get(data.dtype.name) or 2e-4
            require_same(name, ours, np.maximum(run(), 0), share, interior)
            entrants[name] = run
    return race(entrants | {"copy": lambda: data.copy(order="K")}, rounds=41 if data.size < 1e6 else 7)


def run(chart: Path | None = None) -> None:
    ratios = {}

    def rows() -> Iterator[list[object]]:
        for name, data, kernel, motion in jobs():
            seconds = timed(data, kernel, motion)
            fastest = min((peer for peer in PEERS if peer in seconds), key=seconds.__getitem__)
            ratios[f"{name} ({fastest})"] = ratio = seconds[fastest] / seconds[OURS]
            milliseconds = [1e3 * seconds[who] if who in seconds else "" for who in (OURS, *PEERS, "copy")]
            yield [name, *milliseconds, f"**{times(ratio)}**"]

    print_table("In memory, ms", ["job", OURS, *PEERS, "plain copy", "over the fastest"], rows())
    if chart:
        draw(ratios, chart)


def run_drop_in() -> None:
    head = np.asarray(template().dataobj)
    pull = np.asarray(push_for(head, OBLIQUE).inv())

    def row(order: int, mode: str, layout: str) -> list[object]:
        data = np.asarray(head, order=layout)
        calls = {
            name: lambda function=function: function(data, pull, order=order, mode=mode)
            for name, function in ((OURS, affine_transform), ("SciPy", ndimage.affine_transform))
        }
        require_same("SciPy", calls[OURS](), calls["SciPy"](), 1e-6)
        seconds = race(calls, rounds=5)
        return [
            order,
            mode,
            layout,
            1e3 * seconds[OURS],
            1e3 * seconds["SciPy"],
            times(seconds["SciPy"] / seconds[OURS]),
        ]

    cases = [(order, "constant", layout) for order in (1, 3) for layout in "CF"]
    cases += [(1, "nearest", "C"), (3, "grid-constant", "C"), (5, "mirror", "C")]
    print_table(
        "The drop-in, ms", ["order", "mode", "memory order", OURS, "SciPy", "ratio"], (row(*case) for case in cases)
    )


def draw(ratios: dict[str, float], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(list(ratios), list(ratios.values()), color="#3b6ea5")
    axes.bar_label(bars, list(map(times, ratios.values())), padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(0.5, 2 * max(ratios.values())), xlabel="times as fast as the fastest peer (named)")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
