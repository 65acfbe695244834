"""Wrote this folder, run in it with mipaffine 0.1 installed and tests/ on the path. Never run it with a later one."""

import gzip
import pickle
import shutil
from pathlib import Path

import interface
import nibabel as nib
import numpy as np
import zarr
from helpers import nifti, oblique_affine, write_dicom

import mipaffine as ma


def main():
    from mipaffine.formats.manifest import _COLUMNS

    Path("interface.json").write_text(interface.as_json(_COLUMNS))
    Path("callables.pickle.gz").write_bytes(gzip.compress(pickle.dumps(interface.callables()), mtime=0))

    labels = np.zeros((8, 7, 6), np.uint8)
    labels[1:6, 1:6, 1:3], labels[3, 3, 1:3], labels[2:4, 4:6, 4] = 3, 0, 7
    nib.save(nifti(labels, oblique_affine()), "labels.nii.gz")
    traced = ma.trace_mask("labels.nii.gz")
    for name in ("traced.mrk.json", "traced.csv", "traced"):
        ma.save_voi(traced, name, "labels.nii.gz")
    ma.save_voi(ma.Voi(traced[0].curves, "Hépatique <1> & co", (10, 20, 30)), "named.xml", "labels.nii.gz")
    points = ma.Voi([ma.Curve([[1, 2, 3], [-4.5, 5, 6]], "point", {"label": ["=A", "b, c"]})], "points")
    for name in ("points.csv", "points.fcsv"):
        ma.save_voi(points, name)
    ma.save_voi(points, "points_lps.tsv", to_space="lps")
    write_dicom(Path("ct"), labels.astype(np.int16), oblique_affine())
    ma.save_voi(traced, "traced.dcm", "ct")

    push = ma.TransMatrix(
        ma.TransMatrix.from_params((1.5, -2, 0.25), (5, 10, 15), zoom=(1.1, 0.9, 1)), label="talairach"
    )
    for format in "itk elastix lta mni proj mipav mrtrix afni fsl niftyreg ras".split():
        ma.save_transform(push, f"push.{format}", format, "labels.nii.gz", "labels.nii.gz")
    Path("cohort.csv").write_text(
        "in,out,t,translate,no_clip,interp,# note\n"
        "labels.nii.gz,out/a.nii,ras:push.ras|inv:push.lta,1 0 2,yes,nearest,x\n"
    )

    upright = nifti(labels, np.array([[-2, 0, 0, 5], [0, 1.5, 0, -3], [0, 0, 3, 7], [0, 0, 0, 1.0]]))
    ma.resample_file(upright, "upright.ome.zarr")
    zarr.create_array("bare.zarr", data=labels.T)
    ma.resample_file("bare.zarr", "plain.zarr", translate=(1, 2, 3), header_only=True)

    Path("long.csv").write_text("r,a,s,label\n" + "1,2,3,p\n" * 10_000)
    settings = ma.MtxSettings(spacing=(1, 2, 3), shape=(4, 5, 6), interp="sinc")
    objects = {
        "matrix": push,
        "label": push.label,
        "series": ma.TransformSeries([push, push.inv()]),
        "spacetime": ma.SpaceTimeAffine(push, toff=2, tscale=3),
        "entry": ma.MtxEntry(push, settings),
        "parameters": push.decompose(),
        "displacement": ma.compare_transforms(np.eye(4), ma.TransMatrix.from_params((3, 0, 4)), upright),
        "fit": ma.fit_landmarks([[0, 0], [1, 0]], [[5, 5], [5, 7]], "similarity"),
        "motion": ma.motion_parameters([np.eye(4), ma.TransMatrix.from_params((1, 0, 0))]),
        "row": ma.RowResult(2, None, None, "failed", "why"),
        "error": ma.FormatError("why"),
        "traced": traced,
        "vois": {name: ma.load_vois(name, "labels.nii.gz") for name in ("named.xml", "points.csv", "points.fcsv")},
        "structures": ma.load_vois("traced.dcm"),
        "markups": ma.load_vois("traced.mrk.json"),
        "long": ma.load_voi("long.csv"),
    }
    Path("objects.pickle.gz").write_bytes(gzip.compress(pickle.dumps(objects), mtime=0))
    Path("long.csv").unlink()
    for folder in ("bare.zarr", "ct"):
        shutil.rmtree(folder)


if __name__ == "__main__":
    main()
