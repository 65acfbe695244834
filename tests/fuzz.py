"""Coverage-guided fuzzing of our parsers: `python tests/fuzz.py TARGET SECONDS`.

The targets are transforms, vois, manifests, headers, and those in OTHER_TARGETS.
Needs atheris. Prints each input from which anything but a MipaffineError comes out.
"""

import importlib
import math
import random
import re
import struct
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

DATA = Path(__file__).parent / "data"
IMAGE = DATA.parent.parent / "test_images" / "series.nii.gz"
VOI_ENDINGS = [".xml", ".voi", ".fcsv", ".mrk.json", ".csv", ".tsv", ".dcm"]
OTHER_TARGETS = {
    **dict.fromkeys(("dicom", "structures"), "fuzz_dicom"),
    **dict.fromkeys(("images", "hdf5", "zarr"), "fuzz_images"),
    **dict.fromkeys(("warps", "freesurfer", "afni", "splines", "dipy", "warpfull", "deformable"), "fuzz_warps"),
    **dict.fromkeys(("gifti", "mif"), "fuzz_warps"),
}
MANIFEST = (
    "input,output,t,rotate,spacing,fill,fit,center,proj,memory,tr\n"
    "in.nii,b.nii,,0 0 5,2,nan,1,1 2 3,+proj=affine,1GB,1\n"
)
TOKENS = "nan inf -inf 1e308 -1e308 1e-320 0 -1 1e18 1e11 1e150 1e-160 0x1p9999 1D5 null true [] {}".split()
TOKENS += ["9" * 25, "\\x00"]
FLOATS = [0, -1, 1e-44, 1e-20, 1e20, 3e38, math.inf, math.nan]


def seeds(target, folder):
    """Each is one byte that chooses the format, and the file."""
    import nibabel
    import numpy as np

    import mipaffine as ma

    if target in OTHER_TARGETS:
        return importlib.import_module(OTHER_TARGETS[target]).seeds(target, folder)
    if target == "transforms":
        endings = (".txt", ".tfm", ".mat", ".1D", ".lta", ".xfm", ".mtx")
        files = [path.read_bytes() for path in DATA.rglob("*") if path.suffix in endings]
        files.append(b"+proj=pipeline +step +proj=affine +xoff=1 +s12=2 +step +inv +proj=affine +tscale=2\n")
        files.append(b'Transform = "EulerTransform"\nTransformParameters = [1, 2, 3]\nCenterOfRotationPoint = [0, 1]\n')
        files.append(b"sub\n1\n1\n0.15\n1 0 0 1\n0 1 0 2\n0 0 1 3\n0 0 0 1\nround\n")
        rows = [b"0.1 0.2 0.3 1 2 3\n", b"1 0 2\n0 1 3\n0 0 1\n"]
        return [b"\0" + data for data in files] + [bytes([choice]) + data for data in rows for choice in range(20)]
    if target == "vois":
        voi = ma.Voi(
            [ma.Curve([[0, 0, z], [8, 0, z], [8, 9, z]], columns={"label": "abc", "t": "123"}) for z in (2.5, 7.5)], "a"
        )
        for ending in VOI_ENDINGS[:-1]:
            ma.save_voi(voi, folder / f"seed{ending}", IMAGE)
        paths = [*folder.glob("seed*"), *(DATA / "mipav" / "voi").iterdir()]
        return [
            bytes([n]) + path.read_bytes()
            for path in paths
            for n, end in enumerate(VOI_ENDINGS)
            if path.name.endswith(end)
        ]
    nibabel.save(nibabel.Nifti1Image(np.ones((3, 4, 5, 2), np.int16), np.diag([1, 2, 3, 1])), folder / "in.nii")
    return [b"\0" + (MANIFEST.encode() if target == "manifests" else (folder / "in.nii").read_bytes())]


def attempt(target, folder, choice, data, image):
    import mipaffine as ma
    from mipaffine.formats.transforms import BY_NAME
    from mipaffine.jobs.files.info import describe

    if target in OTHER_TARGETS:
        return importlib.import_module(OTHER_TARGETS[target]).attempt(target, folder, choice, data)
    prefixes = ["", "inv:", *(f"{name}:" for name in BY_NAME)]
    ending = {"vois": VOI_ENDINGS[choice % len(VOI_ENDINGS)], "headers": ".nii"}.get(target, ".txt")
    path = folder / f"case{ending}"
    path.write_bytes(data)
    if target == "transforms":
        ma.save_transform(
            prefixes[choice % len(prefixes)] + str(path), folder / "out.proj", None, image, image, force=True
        )
        ma.resample(image, prefixes[choice % len(prefixes)] + str(path), like=image, shape=(4, 4, 4))
    elif target == "vois":
        vois = ma.load_vois(path, image)
        ma.voi_mask(vois, image)
        ma.save_voi(vois, folder / f"out{VOI_ENDINGS[choice // 8 % 6]}", image, force=True)
    elif target == "manifests":
        errors = [result.error or "" for result in ma.batch(path, dry_run=True)]
        assert not [error for error in errors if error.partition(":")[0].endswith(("Error", "Warning"))], errors
        return
    else:
        ma.resample_file(path, folder / "out.nii", rotate=(1, 2, 3), force=True)
    describe(path, IMAGE if target == "vois" else None)


def mutate(data, most, seed):
    """Mostly whole numbers and lines, since a changed byte seldom gets past the syntax."""
    import atheris

    rng = random.Random(seed)
    if data[129:133] == b"DICM" and rng.random() < 0.6:
        return importlib.import_module("fuzz_dicom").with_another_element(data, rng, TOKENS)[:most]
    if data[1:2] == b"{" and rng.random() < 0.6:
        return importlib.import_module("fuzz_images").with_another_value(data, rng)[:most]
    is_binary = data[1:3] == b"\0\0" or data[1:5] == struct.pack("<i", 348)
    numbers, lines = list(re.finditer(rb"-?[0-9][0-9.e-]*", data[1:])), data[1:].split(b"\n")
    way = rng.uniform(0.6 if is_binary else 0, 1)  # binary fields must keep their places
    if way < 0.45 and numbers:
        start, end = rng.choice(numbers).span()
        return (data[: start + 1] + rng.choice(TOKENS).encode() + data[end + 1 :])[:most]
    if way < 0.55:
        lines[rng.randrange(len(lines))] = rng.choice([b"", rng.choice(lines)])
        return (data[:1] + b"\n".join(lines))[:most]
    if way < 0.65:
        return bytes([rng.randrange(256)]) + data[1:]
    if way < 0.8 and data[1:5] == struct.pack("<i", 348):
        at = 1 + 4 * rng.randrange(10, 82)
        return data[:at] + struct.pack("<f", rng.choice(FLOATS)) + data[at + 4 :]
    binary = [match.start() for match in re.finditer(rb"[\x3e-\x42\xbe-\xc2]", data[1:])]
    if way < 0.8 and binary and data[1:3] == b"\0\0":  # MGH, and the first bytes of its everyday floats
        at = 1 + rng.choice(binary)
        return (data[:at] + struct.pack(">f", rng.choice(FLOATS)) + data[at + 4 :])[:most]
    return atheris.Mutate(data, most)


def main(target, seconds):
    import atheris

    # An editable install's finder would load the modules past atheris.
    sys.path.insert(0, str(DATA.parent.parent))
    sys.meta_path.sort(key=lambda finder: not isinstance(finder, type))
    with atheris.instrument_imports(include=["mipaffine"]):
        import mipaffine.jobs.files.batch
        import mipaffine.jobs.files.info

        # The jobs import formats only when they meet them.
        for room in ("transforms", "vois", "images", "dicom", "warps", "surfaces", "tracts"):
            for module in (DATA.parent.parent / "mipaffine" / "formats" / room).rglob("[a-z]*.py"):
                importlib.import_module(".".join(module.relative_to(DATA.parent.parent).with_suffix("").parts))
        from mipaffine.formats.images.registry import open_header

    warnings.simplefilter("ignore")
    folder, image, seen = Path(tempfile.mkdtemp()), open_header(IMAGE), set()
    (folder / "corpus").mkdir()
    for number, seed in enumerate(seeds(target, folder)):
        (folder / "corpus" / str(number)).write_bytes(seed)
    (folder / "tokens").write_text("".join(f'"{token}"\n' for token in TOKENS))

    def one(data):
        try:
            attempt(target, folder, data[0] if data else 0, data[1:], image)
        except mipaffine.MipaffineError:
            pass
        except Exception as error:
            place = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "site-packages" not in frame.filename
            ][-1]
            if (key := (place.filename, place.lineno, type(error), str(error)[:25])) not in seen:
                seen.add(key)
                print(f"FOUND {error!r:.300} at {place.filename}:{place.lineno}\n{data!r}", flush=True)

    limits = [
        f"-max_total_time={seconds}",
        f"-max_len={30000 if target == 'hdf5' else 6000}",
        "-timeout=20",
        "-print_final_stats=1",
        f"-artifact_prefix={folder}/",
    ]
    atheris.Setup(
        [sys.argv[0], str(folder / "corpus"), f"-dict={folder / 'tokens'}", *limits], one, custom_mutator=mutate
    )
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
