"""The targets `warps` and `more_warps` of fuzz.py. An input's first byte chooses its ending and its prefix."""

import gzip

import nibabel
import numpy as np
from dicom_inputs import STRAIGHT, save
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
    "more_warps": [".txt", ".mgh", ".HEAD", ".dcm", ".mif", ".nii", ".gii", ".gii.gz"],
}
PREFIXES = ["", "inv:", *(f"{name}:" for name in READ), "inv:fsl:", "inv:mrtrix:"]
SMALL = SOURCES[:3, :3, :3].astype("f4")


def seeds(target, folder):
    if target == "more_warps":
        return [bytes([ENDINGS[target].index(ending)]) + data for ending, data in _more_seeds(folder)]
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


def _more_seeds(folder):
    yield ".txt", (MORE_WARPS / "plastimatch" / "bspline.txt").read_bytes()
    spline = "InverseBSplineDeformableTransform", [1, -2, 3] * 64, [4, 4, 4, -30, -30, -30, 20, 20, 20]
    bulk = "AffineTransform", [*np.eye(3).flat, 1, 2, 3], [0, 0, 0]
    yield ".txt", itk_text(folder / "seed.tfm", spline, bulk).read_bytes()
    for kind in range(4):
        yield ".mgh", freesurfer_warp(SMALL, kind)
    (folder / "case.BRIK").write_bytes(SMALL.tobytes(order="F"))
    yield ".HEAD", afni_head(SMALL.shape[:3]).encode()
    yield ".dcm", save(deformable_registration(SMALL, STRAIGHT, np.eye(4), np.eye(4)), folder / "seed.dcm").read_bytes()
    keys = ["mrtrix image", "dim: 3,3,3,3,4", "vox: 2,2,2,1,1", "layout: +0,+1,+2,+3,+4", "datatype: Float32LE"]
    keys += [
        f"{key}: {row}" for key in ("transform", "linear1", "linear2") for row in ("1,0,0,1", "0,1,0,2", "0,0,1,3")
    ]
    yield ".mif", "\n".join([*keys, "file: . 512", "END\n"]).encode().ljust(512) + 4 * SMALL.tobytes(order="F")
    yield ".nii", nibabel.Nifti1Image(np.stack([SMALL, SMALL], axis=-1), STRAIGHT).to_bytes()
    points = nibabel.gifti.GiftiDataArray(SMALL[0, 0], "pointset", encoding="ASCII", ordering="F")
    surface = nibabel.GiftiImage(darrays=[points]).to_xml()
    yield ".gii", surface
    yield ".gii.gz", gzip.compress(surface)


def attempt(target, folder, choice, data):
    prefix, ending = divmod(choice, len(ENDINGS[target]))
    path = folder / f"case{ENDINGS[target][ending]}"
    path.write_bytes(data)
    if ".gii" in path.suffixes:
        ma.transform_surface_file(path, folder / "out.gii", translate=(1, 2, 3), force=True)
        return
    image = centred((4, 5, 3))
    step = PREFIXES[prefix % len(PREFIXES)] + str(path)
    ma.resample(image, step, like=image)
    ma.load_warp(step, None, image, image).apply([[1, 2, 3]])
    describe(path)
