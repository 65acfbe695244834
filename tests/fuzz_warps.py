"""The targets of fuzz.py for warps, GIFTI and .mif. An input's first byte chooses its ending and its prefix."""

import gzip

import nibabel
import numpy as np
from dicom_inputs import STRAIGHT, save
from fuzz_images import mrtrix_seeds
from warp_inputs import (
    MORE_WARPS,
    SOURCES,
    WARPS,
    afni_head,
    centred,
    deformable_registration,
    freesurfer_warp,
    itk_text,
)

import mipaffine as ma
from mipaffine.formats.warps import READ
from mipaffine.jobs.files.info import describe

ENDINGS = {
    "warps": [".nii", ".txt"],
    "freesurfer": [".mgh", ".mgz"],
    "afni": [".HEAD"],
    "splines": [".txt"],
    "dipy": [".nii"],
    "warpfull": [".mif", ".mif.gz"],
    "deformable": [".dcm"],
    "gifti": [".gii", ".gii.gz"],
    "mif": [".mif", ".mif.gz"],
}
PREFIXES = ["", "inv:", *(f"{name}:" for name in READ), "inv:fsl:", "inv:mrtrix:"]
SMALL = SOURCES[:3, :3, :3].astype("f4")
GZIP = b"\x1f\x8b"


def seeds(target, folder):
    if target == "warps":
        return _older_seeds()
    files = list(_files(target, folder))
    count = len(ENDINGS[target])
    found = [bytes([choice]) + data for data in files for choice in range(2 * count)]
    if count > 1:  # so that the compressed stream is changed too
        found.append(b"\1" + gzip.compress(files[0]))
    return found


def _older_seeds():
    files = [b"\1" + (WARPS / "itk" / "bspline.tfm").read_bytes()]
    lines = (WARPS / "elastix" / "TransformParameters.1.txt").read_text().splitlines()
    kept = [line for line in lines if not any(word in line for word in ("TransformParameters", "GridSize"))]
    files.append("\n".join(["\1(GridSize 4 4 4)", f"(TransformParameters{' 1 -2 3' * 64})", *kept]).encode())
    for path in WARPS.glob("[afimns]*/*.nii*"):
        image = nibabel.load(path)
        small = nibabel.Nifti1Image(np.asarray(image.dataobj)[:4, :4, :4], None, image.header)
        prefix = PREFIXES.index(f"{path.parent.name.replace('ants', 'itk')}:")
        files.append(bytes([2 * prefix]) + small.to_bytes())
    return files


def _files(target, folder):
    match target:
        case "freesurfer":
            yield from (freesurfer_warp(SMALL, kind) for kind in range(4))
        case "afni":
            (folder / "case.BRIK").write_bytes(SMALL.tobytes(order="F"))
            yield afni_head(SMALL.shape[:3]).encode()
            yield afni_head((3, 3, 2), BRICK_TYPES=[1, 1, 1], BRICK_FLOAT_FACS=[0.5, 0.0, 2.0]).encode()
            yield afni_head((3, 3, 3), TAXIS_NUMS=[3, 0, 77002], TAXIS_FLOATS=[0.0, 2.0], BRICK_LABS="x~y~z").encode()
        case "splines":
            yield from _splines(folder)
        case "dipy":
            yield nibabel.Nifti1Image(np.stack([SMALL, SMALL], axis=-1), STRAIGHT).to_bytes()
        case "warpfull":
            yield _warpfull()
        case "deformable":
            for matrices in ((np.eye(4), np.eye(4)), ()):
                yield save(deformable_registration(SMALL, STRAIGHT, *matrices), folder / "seed.dcm").read_bytes()
        case "gifti":
            yield from _surfaces()
        case "mif":
            yield from (seed[1:] for seed in mrtrix_seeds())
            yield _warpfull()


def _splines(folder):
    """plastimatch's, with few knots so that the keys are what changes, and ITK's older class."""
    lines = (MORE_WARPS / "plastimatch" / "bspline.txt").read_text().splitlines()
    keys = [line for line in lines[1:] if "=" in line and not line.startswith("vox_per_rgn")]
    yield "\n".join([lines[0], *keys, "vox_per_rgn = 99 99 99", *["1", "-2", "0.5"] * 64]).encode()
    spline = "InverseBSplineDeformableTransform", [1, -2, 3] * 64, [4, 4, 4, -30, -30, -30, 20, 20, 20]
    bulk = "AffineTransform", [*np.eye(3).flat, 1, 2, 3], [0, 0, 0]
    yield itk_text(folder / "seed.tfm", spline, bulk).read_bytes()


def _warpfull():
    keys = ["mrtrix image", "dim: 3,3,3,3,4", "vox: 2,2,2,1,1", "layout: +0,+1,+2,+3,+4", "datatype: Float32LE"]
    keys += [
        f"{key}: {row}" for key in ("transform", "linear1", "linear2") for row in ("1,0,0,1", "0,1,0,2", "0,0,1,3")
    ]
    return "\n".join([*keys, "file: . 512", "END\n"]).encode().ljust(512) + 4 * SMALL.tobytes(order="F")


def _surfaces():
    for encoding, order, spaces in (("ASCII", "F", (0, 1)), ("B64BIN", "C", (1, 3)), ("B64GZ", "C", (0, 0))):
        system = nibabel.gifti.GiftiCoordSystem(*spaces, STRAIGHT)
        how = {"encoding": encoding, "ordering": order}
        points = nibabel.gifti.GiftiDataArray(SMALL[0, 0], "pointset", coordsys=system, meta={"VolGeomC_R": "1"}, **how)
        triangles = nibabel.gifti.GiftiDataArray(np.array([[0, 1, 2]], "i4"), "triangle", **how)
        yield nibabel.GiftiImage(darrays=[points, triangles]).to_xml()


def attempt(target, folder, choice, data):
    prefix, ending = divmod(choice, len(ENDINGS[target]))
    path = folder / f"case{ENDINGS[target][ending]}"
    if path.suffix.endswith("z") and not data.startswith(GZIP):  # or else the checksum would stop every change
        data = gzip.compress(data, 1)
    path.write_bytes(data)
    if target == "gifti":
        output = folder / ("out.white" if prefix % 2 else "out.gii.gz")
        ma.transform_surface_file(path, output, translate=(1, 2, 3), force=True)
    elif target == "mif":
        options = {"orientation": "PIL"} if prefix % 2 else {"rotate": (1, 2, 3), "shape": (3, 3, 3)}
        ma.resample_file(path, folder / "out.mif", force=True, **options)
        describe(folder / "out.mif")
    else:
        image = centred((4, 5, 3))
        step = PREFIXES[prefix % (len(PREFIXES) if target == "warps" else 2)] + str(path)
        ma.resample(image, step, like=image)
        ma.load_warp(step, None, image, image).apply([[1, 2, 3]])
    describe(path)
