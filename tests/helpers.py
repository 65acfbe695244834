import json
import os
import shutil
import signal
import subprocess
import tracemalloc
from contextlib import chdir
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

from mipaffine.cli.main import cli
from mipaffine.sampling import kernels

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "test_images"
MIPAV = ROOT / "tests" / "data" / "mipav"
FORMATS = ROOT / "tests" / "data" / "formats"
FORMAT_CASES = {case["name"]: case for case in json.loads((FORMATS / "cases.json").read_text())}
NIBABEL_DATA = Path(nib.__file__).parent / "tests" / "data"
LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
SMOOTH_KERNELS = [name for name, kernel in kernels.KERNELS.items() if name == kernel.name and not kernel.copies]
KERNELS = [*(name for name, kernel in kernels.KERNELS.items() if kernel.copies), *SMOOTH_KERNELS]


def cases(path):
    return json.loads(path.read_text())


def nifti(data, affine=None):
    data = np.asarray(data)
    return nib.Nifti1Image(data, np.eye(4) if affine is None else np.asarray(affine), dtype=data.dtype)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stays_below(limit, work):
    """A trace also counts what the process does only once, such as an import or growing its table of strings."""
    return peak_bytes(work) < limit or peak_bytes(work) < limit


def saved(image, path):
    nib.save(image, path)
    return path


def voxels(image):
    return np.asarray((nib.load(image) if isinstance(image, Path) else image).dataobj)


def oblique_affine(spacing=(1.5, -0.9, 2.2), angles=(12, -20, 31), origin=(-7.5, 11.25, -3)):
    return nib.affines.from_matvec(Rotation.from_euler("xyz", angles, degrees=True).as_matrix() * spacing, origin)


def random_affine(rng, strength=0.15, shift=3.0):
    turn = Rotation.from_rotvec(rng.normal(0, strength * 1.5, 3)).as_matrix()
    return nib.affines.from_matvec(
        turn @ (np.eye(3) + rng.uniform(-strength, strength, (3, 3))), rng.normal(0, shift, 3)
    )


def noise(shape, dtype=np.float32, seed=0, low=0, high=100):
    return np.random.default_rng(seed).uniform(low, high, shape).astype(dtype)


def world_of(image):
    """World position of every voxel, of shape (x, y, z, 3)."""
    return nib.affines.apply_affine(image.affine, np.moveaxis(np.indices((*image.shape, 1)[:3]), 0, -1))


def interior(moving, push, reference, margin=1.0):
    """The reference's voxels that pull from at least `margin` voxels inside the moving image."""
    pulled = nib.affines.apply_affine(np.linalg.inv(np.asarray(push) @ moving.affine), world_of(reference))
    ndim = min(len(moving.shape), 3)
    inside = ((pulled[..., :ndim] >= margin) & (pulled[..., :ndim] <= np.array(moving.shape[:3]) - 1 - margin)).all(-1)
    return inside.reshape(reference.shape[:3])


def itk_transform(push):
    pull = LPS @ np.linalg.inv(np.asarray(push)) @ LPS
    return sitk.AffineTransform(pull[:3, :3].ravel().tolist(), pull[:3, 3].tolist())


def assert_close(actual, expected, share_of_range):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share_of_range * np.ptp(expected))


def assert_same_push(actual, expected, millimetres):
    """Both move the corners of a 200 mm cube alike."""
    corners = np.array([[x, y, z, 1] for x in (-100, 100) for y in (-100, 100) for z in (-100, 100)]).T
    assert np.squeeze(actual).shape == np.squeeze(expected).shape
    assert np.linalg.norm((np.squeeze(actual) - np.squeeze(expected)) @ corners, axis=-2).max() <= millimetres


def write_dicom(folder, data, affine):
    folder.mkdir()
    lps, writer = LPS @ affine, sitk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    spacing = np.linalg.norm(lps[:3, :2], axis=0)
    for k in range(data.shape[2]):
        plane = sitk.GetImageFromArray(data[:, :, k].T)
        plane.SetSpacing(spacing.tolist())
        for tag, value in {
            "0008|0060": "CT",
            "0020|0052": "2.25.3",
            "0020|0013": str(k + 1),
            "0020|000d": "2.25.1",
            "0020|000e": "2.25.2",
            "0020|0032": "\\".join(f"{x:.6f}" for x in (lps @ [0, 0, k, 1])[:3]),
            "0020|0037": "\\".join(f"{x:.8f}" for x in (lps[:3, :2] / spacing).T.flat),
        }.items():
            plane.SetMetaData(tag, value)
        writer.SetFileName(str(folder / f"{(k * 7919) % 1009}.dcm"))
        writer.Execute(plane)
    return folder


def vertices(voi):
    return np.concatenate([np.asarray(curve) for curve in voi.curves])


def dice(first, second):
    return 2 * np.sum((first > 0) & (second > 0)) / (np.sum(first > 0) + np.sum(second > 0))


def ellipsoid(affine, shape=(56, 56, 56), radii=(15, 13, 11)):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2 + 0.3
    return nifti((np.linalg.norm(offsets / radii, axis=-1) < 1).astype(np.uint8), affine)


def tool(name, *arguments, check=True):
    """Run an outside program. Without it the test is skipped, or fails if MIPAFFINE_REQUIRE_TOOLS is set."""
    if not shutil.which(name):
        give_up = pytest.fail if os.environ.get("MIPAFFINE_REQUIRE_TOOLS") else pytest.skip
        give_up(f"{name} is not installed")
    return subprocess.run(
        [name, *map(str, arguments)], check=check, capture_output=True, text=True, errors="replace", timeout=120
    )


def kill(pid):
    """End a process without warning. On Windows, which has no SIGKILL, SIGTERM does that."""
    os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))


def attempt(*arguments, folder="."):
    """Run the command in this process, whatever its exit status."""
    with chdir(folder):
        return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
