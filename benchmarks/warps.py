"""An affine and a 1 mm field, against SimpleITK, ANTs and nitransforms."""

import sys
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk

import mipaffine as ma
from benchmarks.harness import MIPAFFINE, OURS, measured, print_table, process, race, require_same, template, times
from benchmarks.series import write_series

_PUSH = ma.TransMatrix.from_params(translate=(3, -2, 1), rotate=(8, -5, 12), zoom=(1.05, 0.95, 1))
_VOLUMES = 200
_SIMPLEITK_SCRIPT = """
import sys, SimpleITK as sitk
field = sitk.DisplacementFieldTransform(sitk.ReadImage(sys.argv[3], sitk.sitkVectorFloat64))
chain = sitk.CompositeTransform([sitk.ReadTransform(sys.argv[2]), field])
sitk.WriteImage(sitk.Resample(sitk.ReadImage(sys.argv[1]), chain), sys.argv[4])
"""
_NITRANSFORMS_SCRIPT = """
import sys, nibabel, numpy as np, nitransforms as nt, nitransforms.resampling
from pathlib import Path
folder = Path(sys.argv[1])
series, reference = nibabel.load(folder / "bold.nii.gz"), nibabel.load(folder / "grid.nii")
shared = [nt.nonlinear.load(folder / "warp.nii", fmt="itk"), nt.linear.load(folder / "a.tfm", fmt="itk")]
data, volumes = np.asarray(series.dataobj), []
for t, pull in enumerate(np.load(folder / "motion.npy")):
    chain, volume = nt.TransformChain([*shared, nt.Affine(pull)]), nibabel.Nifti1Image(data[..., t], series.affine)
    volumes.append(np.asarray(nt.resampling.apply(chain, volume, reference, order=1).dataobj))
nibabel.Nifti1Image(np.stack(volumes, -1), reference.affine).to_filename(folder / "theirs.nii.gz")
"""


def run(folder: Path) -> None:
    brain = template()
    i, j, k = np.ogrid[tuple(map(slice, brain.shape))]
    waves = [
        3 * np.sin(a / 23 + n) * np.cos(b / 17) * np.sin(c / 29 + 1)
        for n, (a, b, c) in enumerate([(i, j, k), (j, k, i), (k, i, j)])
    ]
    field = nibabel.Nifti1Image(np.stack(waves, -1)[:, :, :, None].astype("f4"), brain.affine)
    field.header.set_intent("vector")
    nibabel.save(field, folder / "warp.nii")
    nibabel.save(brain, folder / "in.nii")
    ma.save_transform(_PUSH, folder / "a.tfm")
    header = ["kernel", OURS, "SimpleITK", "ANTs", "over the faster"]
    print_table("A warp in memory, seconds", header, _in_memory(folder))
    _command(folder)
    _series(folder)


def _in_memory(folder: Path) -> Iterator[list[object]]:
    import ants

    source, matrix, field = (str(folder / name) for name in ("in.nii", "a.tfm", "warp.nii"))
    image, chain = nibabel.load(source, mmap=False), [_PUSH, ma.load_warp(field)]
    image = nibabel.Nifti1Image(np.asarray(image.dataobj), image.affine)
    itk_image, ants_image = sitk.ReadImage(source), ants.image_read(source)
    itk_field = sitk.DisplacementFieldTransform(sitk.ReadImage(field, sitk.sitkVectorFloat64))
    itk_chain = sitk.CompositeTransform([sitk.ReadTransform(matrix), itk_field])
    ants_field = ants.transform_from_displacement_field(ants.image_read(field))
    ants_chain = ants.compose_ants_transforms([ants_field, ants.read_transform(matrix)])
    for kernel, itk_kernel, ants_kernel in (
        ("linear", sitk.sitkLinear, "linear"),
        ("bspline3", sitk.sitkBSpline, "bspline"),
    ):
        entrants = {
            OURS: lambda kernel=kernel: np.asarray(ma.resample(image, chain, interp=kernel).dataobj),
            "SimpleITK": lambda kernel=itk_kernel: sitk.Resample(itk_image, itk_chain, kernel),
            "ANTs": lambda kernel=ants_kernel: ants_chain.apply_to_image(ants_image, ants_image, kernel),
        }
        ours = entrants[OURS]()
        require_same("SimpleITK", ours, sitk.GetArrayFromImage(entrants["SimpleITK"]()).T, 1e-3)
        require_same("ANTs", ours, entrants["ANTs"]().numpy(), 1e-3)
        own, *peers = race(entrants).values()
        yield [kernel, own, *peers, times(min(peers) / own)]


def _command(folder: Path) -> None:
    source, matrix, field, ours, theirs = (folder / n for n in ("in.nii", "a.tfm", "warp.nii", "ours.nii", "itk.nii"))
    commands = {
        OURS: (*MIPAFFINE, "resample", source, ours, "-t", matrix, "-t", field, "--force"),
        "SimpleITK": (sys.executable, "-c", _SIMPLEITK_SCRIPT, source, matrix, field, theirs),
    }
    seconds = race({name: process(*command) for name, command in commands.items()})
    require_same("SimpleITK", *(nibabel.load(path).get_fdata() for path in (ours, theirs)), 1e-4)
    rows = [
        [name, seconds[name], measured(*command)[1], times(seconds[name] / seconds[OURS])]
        for name, command in commands.items()
    ]
    print_table("The command with a warp, .nii to .nii", ["tool", "seconds", "peak MB", "time over ours"], rows)
    idle = (
        measured(*MIPAFFINE, "resample", source, ours, "--shape", "2,2,2", "--force")[1] - source.stat().st_size / 1e6
    )
    arrays = sum(path.stat().st_size for path in (source, source, field)) / 1e6
    print(f"\nInput, output and field take {arrays:.0f} MB, and Python with its libraries {idle:.0f} MB.")


def _series(folder: Path) -> None:
    write_series(folder / "bold.nii.gz", _VOLUMES)
    nibabel.save(ma.resample(template(), spacing=2), folder / "grid.nii")
    rng = np.random.default_rng(0)
    motion = ma.TransformSeries(ma.TransMatrix.from_params(*rng.normal(0, 0.5, (2, 3))) for _ in range(_VOLUMES))
    ma.save_transform(motion, folder / "motion.tfm")
    np.save(folder / "motion.npy", np.array(motion.inv()))
    chain = [word for name in ("motion.tfm", "a.tfm", "warp.nii") for word in ("-t", folder / name)]
    ours = (
        *MIPAFFINE,
        "resample",
        folder / "bold.nii.gz",
        folder / "ours.nii.gz",
        *chain,
        "--like",
        folder / "grid.nii",
        "--force",
    )
    own, peak = np.median([measured(*ours) for _ in range(3)], axis=0).tolist()
    peer = measured(sys.executable, "-c", _NITRANSFORMS_SCRIPT, folder)[0]
    cores = (
        nibabel.load(folder / name).dataobj[20:-20, 20:-20, 20:-20, 1] for name in ("ours.nii.gz", "theirs.nii.gz")
    )
    require_same("nitransforms", *cores, 1e-3)
    header = [OURS, "peak MB", "nitransforms", "ratio"]
    print_table(
        f"{_VOLUMES} volumes with motion, an affine and a warp, seconds", header, [[own, peak, peer, times(peer / own)]]
    )
