"""Wrote this folder, run in it with mipaffine 0.2 installed and tests/ on the path. Never run it with a later one."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import dicom_inputs
import interface
import nibabel as nib
import numpy as np
import SimpleITK as sitk
from click.testing import CliRunner
from helpers import LPS, itk_transform, nifti, oblique_affine, saved, voxels
from warp_inputs import centred, itk_field

import mipaffine as ma
from mipaffine.cli.main import cli
from mipaffine.jobs.files.manifest import _COLUMNS

LABELS = "../format_1/labels.nii.gz"
PUSH = ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15), zoom=(1.1, 0.9, 1))
# Every warp here holds this matrix, which fields and B-splines reproduce exactly.
BEND = ma.TransMatrix.from_params((-1, 0.5, 2), (4, -3, 6), zoom=(0.95, 1.05, 1.02))


def run(line):
    result = CliRunner().invoke(cli, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def store(name, objects):
    Path(f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))


def write_images():
    """The labels in each kind of file for which MIPAV's frame has a rule of its own."""
    labels = voxels(Path(LABELS))
    forward = oblique_affine((1.5, 0.9, 2.2))
    saved(nifti(labels, forward), "forward.nii.gz")
    saved(nib.Nifti1Pair(labels, oblique_affine()), "pair.hdr")
    microns = nifti(labels, np.diag([1e3, 1e3, 1e3, 1]) @ forward)
    microns.header.set_xyzt_units("micron")
    saved(microns, "microns.nii.gz")
    pixdim = nifti(labels, forward)
    pixdim.header["pixdim"][1:4] = (1, 2, 3)
    saved(pixdim, "pixdim.nii.gz")
    dicom_inputs.save(dicom_inputs.series(labels.astype(np.int16), LPS @ forward), Path("scratch/ct"))
    ma.resample_file("scratch/ct", "derived", to="dicom", translate=(1, 2, 3), header_only=True)
    ma.resample_file("forward.nii.gz", "own.xml")
    Path("mipav").mkdir()
    for image in ("forward.nii.gz", "pair.hdr", "microns.nii.gz", "pixdim.nii.gz", "derived", "own.xml"):
        stem = f"mipav/{image.partition('.')[0]}"
        ma.save_transform(PUSH, f"{stem}.mtx", "mipav", image, image)
        traced = ma.trace_mask(image, label=3)
        ma.save_voi(traced, f"{stem}.xml", image)
        ma.save_voi(traced, f"{stem}.voi", image)
        ma.save_voi(ma.Voi([ma.Curve([[-5, 14, 0], [-3, 15, 4], [-4, 17, 2]], "polyline")]), f"{stem}_line.xml", image)


def warps():
    grid = saved(centred((5, 6, 4), (12, -11, 14)), "grid.nii.gz")
    itk_field("scratch/field.nii.gz", BEND.inv().apply, nib.load(grid))
    Path("fields").mkdir()
    found = {"dense": ma.load_warp("scratch/field.nii.gz")}
    for format in ("itk", "fsl", "fsl-abs", "mrtrix", "niftyreg", "afni", "spm", "x5"):
        path = f"fields/{format}.x5" if format == "x5" else f"fields/{format}.nii.gz"
        run(f"warp convert {path} --to {format} -t scratch/field.nii.gz --like {grid} --moving {LABELS}")
        found[format] = ma.load_warp(path, format, LABELS, grid)

    spline = sitk.BSplineTransform(3)
    spline.SetTransformDomainOrigin((-30, -30, -30))
    spline.SetTransformDomainPhysicalDimensions((60, 60, 60))
    controls = spline.GetCoefficientImages()[0]
    places = np.array([controls.TransformIndexToPhysicalPoint(index[::-1]) for index in np.ndindex(4, 4, 4)])
    pulled = np.array([itk_transform(BEND).TransformPoint(place) for place in places.tolist()])
    spline.SetParameters((pulled - places).T.ravel().tolist())
    sitk.WriteTransform(spline, "scratch/spline.tfm")
    found["spline"] = ma.load_warp("scratch/spline.tfm")
    sitk.WriteTransform(sitk.CompositeTransform([itk_transform(PUSH), spline]), "scratch/staged.h5")
    found["staged"] = ma.load_warp("scratch/staged.h5")

    found |= {f"inverted {name}": warp.inv() for name, warp in found.items()}
    fresh = pickle.loads(pickle.dumps(found))
    for warp in found.values():  # fills what they cache
        warp.apply([1, 2, 3])
        ma.resample(LABELS, warp, like=grid)
        ma.trace_mask(LABELS)[0].transform(warp)
    return {"fresh": fresh, "used": found}


def vois():
    corners = [[10, 0, 2], [0, 10, 2], [-10, 0, 2], [0, -10, 2]]
    ma.save_voi(ma.Voi([ma.Curve(corners)], "square"), "square.mrk.json")
    quarter_turn = [0, -1, 0, 1, 0, 0, 0, 0, 1]
    points = [{"position": corner, "orientation": quarter_turn, "description": "kept"} for corner in corners]
    markup = {"type": "ClosedCurve", "coordinateSystem": "RAS", "controlPoints": points, "locked": True}
    Path("scratch/slicer.mrk.json").write_text(json.dumps({"markups": [markup]}))
    ma.save_voi(ma.load_vois("scratch/slicer.mrk.json"), "spline.mrk.json")
    ma.save_voi(ma.trace_mask("derived"), "structures.dcm", "derived")

    slices = dicom_inputs.series(np.ones((6, 6, 4), np.int16), np.eye(4), levels=[0, 2, 4, 10])
    dicom_inputs.save(slices, Path("scratch/uneven"))
    boxes = dicom_inputs.box(np.eye(4), (1, 4), (1, 3), [2, 4])
    dicom_inputs.save(dicom_inputs.structure_set({"box": boxes}, slices), Path("scratch/uneven.dcm"))
    Path("scratch/long.csv").write_text("r,a,s,label\n" + "1,2,3,p\n" * 10_000)

    earlier = ("named.xml", "points.csv", "points_lps.tsv", "points.fcsv", "traced.mrk.json")
    files = ["square.mrk.json", "spline.mrk.json", "mipav/pair.voi", *(f"../format_1/{name}" for name in earlier)]
    return {
        "by file": {name: ma.load_vois(name, "pair.hdr") for name in files},
        "traced": ma.trace_mask("derived"),
        "structures": ma.load_vois("structures.dcm", "derived"),
        "resliced": [ma.reslice_voi(voi, "derived") for voi in ma.trace_mask("derived")],
        "uneven": ma.load_voi("scratch/uneven.dcm", "scratch/uneven"),
        "long": ma.load_voi("scratch/long.csv"),
    }


def results():
    push = ma.TransMatrix(PUSH, label="talairach")
    ma.write_mtx(
        [ma.MtxEntry(push, ma.MtxSettings(spacing=(1, 2, 3), shape=(4, 5, 6), interp="sinc"))], "scratch/a.mtx"
    )
    Path("scratch/jobs.csv").write_text("input,output\n../forward.nii.gz,out.nii\n")
    errors = [getattr(ma, name)("why") for name in ma.__all__ if name.endswith(("Error", "Warning"))]
    return {
        "matrix": push,
        "label": push.label,
        "series": ma.TransformSeries([push, push.inv()]),
        "spacetime": ma.SpaceTimeAffine(push, toff=2, tscale=3),
        "entry": ma.read_mtx("scratch/a.mtx")[0],
        "parameters": push.decompose(),
        "displacement": ma.compare_transforms(np.eye(4), ma.TransMatrix.from_params((3, 0, 4)), LABELS),
        "fit": ma.fit_landmarks([[0, 0], [1, 0]], [[5, 5], [5, 7]], "similarity"),
        "motion": ma.motion_parameters([np.eye(4), ma.TransMatrix.from_params((1, 0, 0))]),
        "rows": ma.batch("scratch/jobs.csv"),
        "errors": errors,
        "image": ma.resample("derived"),
        "mask": ma.voi_mask(ma.trace_mask("derived"), "derived"),
    }


def main():
    Path("scratch").mkdir()
    Path("interface.json").write_text(interface.as_json(_COLUMNS))
    store("callables", interface.callables())
    write_images()
    store("warps", warps())
    store("vois", vois())
    store("objects", results())
    shutil.rmtree("scratch")


if __name__ == "__main__":
    main()
