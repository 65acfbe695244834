"""Draw the manual's pictures: `python docs/draw.py`. The brain comes with nilearn, in the extra `bench`."""

import tempfile
from pathlib import Path

import nibabel
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch
from nilearn.datasets import load_mni152_template
from scipy import ndimage

import mipaffine as ma

DOCS = Path(__file__).parent
HEAD = DOCS.parent / "test_images" / "head.nii.gz"


def draw_before_and_after():
    brain = load_mni152_template(resolution=1)
    values = brain.get_fdata()
    deep = ndimage.distance_transform_edt(ndimage.binary_fill_holes(values > 0)) > 20
    deep[:, :, :74] = deep[97:] = False  # keep what is above the midbrain, and on the left
    parts, _ = ndimage.label(ndimage.binary_opening(deep & (values < 0.55), iterations=2))
    ventricle = parts == 1 + np.bincount(parts.ravel())[1:].argmax()
    tilt = ma.TransMatrix.from_params((0, 0, 12), (18, -12, 20), center=(0, -18, 10))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        ma.resample_file(brain, folder / "tilted.nii", tilt, interp="cubic")
        mask = ma.resample(nibabel.Nifti1Image(ventricle.astype(np.uint8), brain.affine), tilt, interp="label")
        ma.save_voi(
            ma.Voi(ma.trace_mask(mask)[0].curves, "left ventricle", (255, 140, 0)), folder / "ventricle.mrk.json"
        )
        ma.resample_file(
            folder / "tilted.nii",
            folder / "aligned.nii",
            tilt.inv(),
            interp="cubic",
            voi=folder / "ventricle.mrk.json",
            preview=DOCS / "images" / "before_after.png",
            force=True,
        )


def draw_direction():
    push, point = ma.TransMatrix.from_params(translate=(10, 0, 0), rotate=(0, 0, -30)), [-36, 28, 26]
    figure = Figure(figsize=(8, 3.3), layout="constrained")
    panels, ends = figure.subplots(1, 2, gridspec_kw={"wspace": 0.45}, sharey=True), (point[:2], push.apply(point)[:2])
    for axes, title, transform in zip(panels, ("moving", "reference"), (None, push), strict=True):
        plane = ma.resample(HEAD, transform).dataobj[:, :, 55].T
        axes.imshow(plane, cmap="gray_r", origin="lower", extent=(-80, 80, -98, 110))
        axes.set(title=title, xlabel="x (mm), left to right")
    panels[0].set_ylabel("y (mm), back to front")
    style = {"arrowstyle": "-|>", "mutation_scale": 18, "linewidth": 2, "connectionstyle": "arc3,rad=-0.25"}
    figure.add_artist(ConnectionPatch(*ends, *(axes.transData for axes in panels), color="#c0392b", **style))
    figure.add_artist(
        ConnectionPatch(*ends[::-1], *(axes.transData for axes in panels[::-1]), color="#3b6ea5", **style)
    )
    figure.text(0.51, 0.87, "push: the transform", color="#c0392b", ha="center")
    figure.text(0.51, 0.26, "pull: its inverse,\nwhere each output\nvoxel looks", color="#3b6ea5", ha="center")
    figure.savefig(DOCS / "images" / "direction.png", dpi=90)


def draw_colour_fa():
    x, y, _ = np.mgrid[-47.5:48, -47.5:48, -1:2]
    radius = np.hypot(x / 1.5, y)
    along = np.stack([-1.5 * y, x / 1.5, 0 * x], axis=-1)
    along *= (abs(radius - 20) < 6)[..., None] / np.linalg.norm(along, axis=-1, keepdims=True)
    tensors = 1.4e-3 * along[..., :, None] * along[..., None, :] + 3e-4 * np.eye(3)
    ring = nibabel.Nifti1Image(tensors[..., *np.tril_indices(3)], np.eye(4))
    panels = {
        "as scanned": ring,
        "rotated as scalars: wrong": ma.resample(ring, rotate=(0, 0, 70)),
        "rotated as tensors": ma.resample(ring, rotate=(0, 0, 70), data="tensor", convention="ras"),
    }
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        values, vectors = np.linalg.eigh(image.get_fdata()[:, :, 1][..., [[0, 1, 3], [1, 2, 4], [3, 4, 5]]])
        anisotropy = np.sqrt(4.5 * values.var(axis=-1) / (np.sum(values**2, axis=-1) + 1e-30))
        axes.imshow((abs(vectors[..., 2]) * anisotropy[..., None]).swapaxes(0, 1).clip(0, 1), origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    figure.supxlabel("red: fibres run left to right; green: back to front", fontsize="medium")
    figure.savefig(DOCS / "images" / "colour_fa.png", dpi=90)


if __name__ == "__main__":
    draw_before_and_after()
    draw_direction()
    draw_colour_fa()
