"""Write the reference pages from the code, and the pictures: `python docs/generate.py`."""

import inspect
import re
from pathlib import Path

import click
import nibabel
import numpy as np

import mipaffine as ma
from mipaffine.cli.main import cli

DOCS = Path(__file__).parent
HEAD = DOCS.parent / "test_images" / "head.nii.gz"
NOTICE = "<!-- Written by docs/generate.py. -->\n"
TOPICS = {
    "Images": "resample resample_file batch RowResult view",
    "In place of SciPy's functions": " ".join(f"ndimage.{name}" for name in ma.ndimage.__all__),
    "Matrices": "TransMatrix TransformLabel TransformSeries SpaceTimeAffine",
    "Transform files": "load_transform load_transforms save_transform from_sitk to_sitk",
    "Warps": "load_warp Warp",
    "The numbers in a .mtx": "read_mtx write_mtx MtxEntry MtxSettings",
    "Algebra": "nearest_rigid transform_power mean_transform compare_transforms fit_landmarks",
    "Surfaces and tracts": "transform_surface_file transform_tracts_file",
    "Head motion": "motion_parameters plot_motion",
    "VOIs": "Voi Curve load_voi load_vois save_voi transform_voi_file voi_mask trace_mask reslice_voi",
}


def command_page():
    seen = {}
    intro = "`mipaffine --version` prints the version. Every command takes `--help`.\n"
    return "\n".join([NOTICE, "# Command reference\n", intro, *command_sections(cli, "mipaffine", seen)])


def command_sections(group, path, seen):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from command_sections(command, f"{path} {name}", seen)
            continue
        arguments = [p.metavar or p.name.upper() for p in command.params if isinstance(p, click.Argument)]
        text, _, example = inspect.cleandoc(command.help).partition("\b\n")
        yield f"## {path} {name}\n\n`{' '.join([path, name, *arguments])} [flags]`\n\n{text.strip()}\n"
        yield "```text\n" + inspect.cleandoc(example.partition(":")[2]) + "\n```\n"
        rows, repeats = [], []
        for option in (p for p in command.params if isinstance(p, click.Option)):
            choices = "|".join(getattr(option.type, "choices", ()))
            flag = " ".join([" / ".join(option.opts + option.secondary_opts), option.metavar or choices]).strip()
            default = f" [default: {option.default}]" * bool(option.show_default)
            row = " | ".join(
                " ".join(cell.split()).replace("|", r"\|") for cell in (f"`{flag}`", (option.help or "") + default)
            )
            (repeats if row in seen else rows).append(
                f"`{max(option.opts[:2], key=len) if len(option.opts[0]) == 2 else option.opts[0]}`"
                if row in seen
                else f"| {row} |\n"
            )
            seen[row] = True
        if rows:
            yield "| flag | meaning |\n|---|---|\n" + "".join(rows)
        if repeats:
            yield f"As above: {', '.join(repeats)}.\n"


def api_page():
    parts = [NOTICE, "# Python reference\n", "All of these are names in `mipaffine`.\n"]
    for topic, names in TOPICS.items():
        parts.append(f"## {topic}\n")
        for name in names.split():
            value = getattr(ma.ndimage, name.partition(".")[2]) if "." in name else getattr(ma, name)
            parts.append(f"### {name}\n\n`{name}{signature(value)}`\n\n{prose(value)}\n")
            if inspect.isclass(value) and (rows := list(members(value))):
                parts.append("".join(rows))
    errors = (getattr(ma, name) for name in ma.__all__ if name.endswith(("Error", "Warning")))
    rows = (f"| `{e.__name__}` | {', '.join(b.__name__ for b in e.__bases__)} | {prose(e)} |\n" for e in errors)
    return "\n".join([*parts, "## Errors\n", "| name | is a | meaning |\n|---|---|---|\n" + "".join(rows)])


def members(kind):
    for name, raw in vars(kind).items():
        if isinstance(raw, kind):
            yield f"- `{name}`\n"
        elif name[0] != "_" and (isinstance(raw, property | classmethod) or inspect.isfunction(raw)):
            value = getattr(kind, name)
            summary = " ".join(prose(value).split())
            yield f"- `{name}{'' if isinstance(raw, property) else signature(value)}`{': ' * bool(summary)}{summary}\n"


def signature(function):
    if hasattr(function, "__members__"):
        return ""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature(plain))


def prose(value):
    return re.sub(r"\n\n>>>.*", "", inspect.cleandoc(value.__doc__ or ""), flags=re.S)


def draw_readme_picture():
    (marker,) = ma.trace_mask(HEAD.with_name("head_labels.nii.gz"), label=7)
    push = ma.TransMatrix.from_params(translate=(4, 0, 0), rotate=(8, 0, 20))
    figure = ma.view(
        ma.resample(HEAD, push), voi=marker.transform(push), titles=["The test phantom and a VOI, rotated together"]
    )
    figure.savefig(DOCS / "images" / "turned.png", dpi=90)


def draw_direction():
    from matplotlib.figure import Figure
    from matplotlib.patches import ConnectionPatch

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
    from matplotlib.figure import Figure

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
    (DOCS / "commands.md").write_text(command_page(), encoding="utf-8")
    (DOCS / "python.md").write_text(api_page(), encoding="utf-8")
    draw_readme_picture()
    draw_direction()
    draw_colour_fa()
