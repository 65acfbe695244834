"""The image targets of fuzz.py: other formats' headers, and the metadata of HDF5 and Zarr."""

import json
import shutil
from contextlib import suppress

import numpy as np
from helpers import NIBABEL_DATA, ROOT, nifti, oblique_affine

import mipaffine as ma
from mipaffine.jobs.files.info import describe

ENDINGS = {"images": [".nrrd", ".xml", ".mgh", ".mha"], "hdf5": [".mnc", ".h5"], "zarr": [".zarr"] * 4}
METADATA = ["zarr.json", "scale0/image/zarr.json", ".zattrs", "0/.zarray"]


def seeds(target, folder):
    import file_inputs

    data = np.arange(48, dtype=np.int16).reshape(2, 3, 4, 2)
    if target == "hdf5":
        ma.save_transform(ma.TransMatrix.from_params((1, 2, 3), (4, 5, 6)), folder / "seed.h5")
        minc = [b"\0" + (NIBABEL_DATA / name).read_bytes() for name in ("minc2-no-att.mnc", "minc1_1_scale.mnc")]
        return [*minc, b"\1" + (folder / "seed.h5").read_bytes()]
    if target == "zarr":
        ma.resample_file(nifti(data, np.diag([1.0, 2, 3, 1])), folder / "0.zarr")
        extra = {"image-label": {}, "omero": {"rdefs": {"defaultZ": 1}}}
        file_inputs.write_ome_zarr(
            folder / "1.zarr", data[..., 0], [(n, "space") for n in "zyx"], (1, 2, 3), extra=extra
        )
        return [bytes([n]) + (folder / f"{n // 2}.zarr" / name).read_bytes() for n, name in enumerate(METADATA)]
    found = []
    for choice, ending in enumerate(ENDINGS[target]):
        ma.resample_file(nifti(data, oblique_affine()), folder / f"seed{ending}")
        found.append(bytes([choice]) + (folder / f"seed{ending}").read_bytes())
    shutil.copy(ROOT / "tests" / "data" / "mipav_xml" / "oblique_nifti.raw", folder / "case.raw")
    found.append(b"\1" + (ROOT / "tests" / "data" / "mipav_xml" / "oblique_nifti.xml").read_bytes())
    for lines in (
        ["space: RAST", "space directions: (1,0,0,0) (0,1,0,0) (0,0,2,0) (0,0,0,3)", 'space units: "um" "um" "um" "s"'],
        ["spacings: 1 2 3 nan", "axis mins: 0 1 2 3", "kinds: space space space complex", "byte skip: 0", "old min: 1"],
        [
            *("space: LPS", "space directions: none (1,0,0) (0,1,0) (0,0,2)", "kinds: list domain domain domain"),
            *("measurement frame: (1,0,0) (0,1,0) (0,0,1)", "Segment0_LabelValue:=1", "Segment0_Layer:=0"),
        ],
    ):
        file_inputs.write_nrrd(folder / "seed.nrrd", data, lines)
        found.append(b"\0" + (folder / "seed.nrrd").read_bytes())
    return found


def with_another_value(data, rng):
    """One value of a JSON document, at any depth, is removed or replaced."""
    with suppress(ValueError, IndexError, TypeError):
        parent = document = json.loads(data[1:])
        while True:
            key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
            if not parent[key] or not isinstance(parent[key], dict | list) or rng.random() < 0.15:
                break
            parent = parent[key]
        parent[key] = rng.choice([None, [], {}, "", "x", "space", "..", 0, -1, 2, 1e308, True, [1], parent[key]])
        if rng.random() < 0.2:
            del parent[key]
        return data[:1] + json.dumps(document).encode()
    return data


def attempt(target, folder, choice, data):
    ending = ENDINGS[target][choice % len(ENDINGS[target])]
    path = folder / f"case{ending}"
    if target == "zarr":
        shutil.rmtree(path, ignore_errors=True)
        shutil.copytree(folder / f"{choice % 4 // 2}.zarr", path)
    (path / METADATA[choice % 4] if target == "zarr" else path).write_bytes(data)
    if describe(path) and ending != ".h5":
        output = folder / f"out{'.nii' if ending == '.mnc' else ending}"
        ma.resample_file(path, output, shape=(3, 3, 3), force=True)
        describe(output)
