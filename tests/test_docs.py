"""The manual's examples run, page by page, in a folder that holds the files which they name."""

import doctest
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click
import dicom_inputs as dicom
import numpy as np
import pytest
from helpers import IMAGES, ROOT, voxels

import mipaffine as ma
from mipaffine.cli.main import cli

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
GENERATOR = runpy.run_path(str(ROOT / "docs" / "generate.py"))
PUSH = ma.TransMatrix.from_params((2, -3, 1), (4, -6, 9), zoom=(1.02, 0.97, 1))
REGISTRATIONS = {
    "flirt.mat": "fsl",
    "0GenericAffine.mat": "itk",
    "TransformParameters.0.txt": "elastix",
    "mrtrix.txt": "mrtrix",
    "aladin.txt": "niftyreg",
    **dict.fromkeys(["afni.aff12.1D", "reg.lta", "reg.xfm", "moving_To_fixed.mtx", "to_template.xfm"]),
}
DIFFUSION_FILES = {
    **{f"dwi.{ending}": f"dwi_oblique.{ending}" for ending in ("nii.gz", "bvec", "bval")},
    "tensor.nii.gz": "tensor-fsl-shear-ppd.nii.gz",
    "lh.white": "freesurfer-conformed.white",
    "tracks.tck": "tck-shear.tck",
}


def lay_out_a_study():
    names = {"moving": "head_oblique", "fixed": "head", "template": "head", "atlas": "head_labels", "bold": "series"}
    for name, source in names.items():
        shutil.copy(IMAGES / f"{source}.nii.gz", f"{name}.nii.gz")
    for name, format in REGISTRATIONS.items():
        ma.save_transform(PUSH, name, format, "moving.nii.gz", "fixed.nii.gz")
    ma.save_transform(PUSH, "bold_to_fixed.lta", None, "bold.nii.gz", "fixed.nii.gz")
    ma.save_transform(ma.TransformSeries([PUSH] * 5), "bold_mcf.mat", "fsl", "bold.nii.gz", "bold.nii.gz")
    points = ma.Voi([ma.Curve(np.random.default_rng(0).normal(0, 30, (6, 3)), "point")])
    ma.save_voi(points, "moving.fcsv")
    ma.save_voi(points.transform(PUSH), "fixed.fcsv")


def lay_out_warps():
    names = {
        "1Warp.nii.gz": "ants/1Warp.nii.gz",
        "fnirt.nii.gz": "fsl/relative.nii.gz",
        "T1w_to_MNI_xfm.h5": "ants/Composite.h5",
    }
    for name, source in (names | {"TransformParameters.1.txt": "elastix/TransformParameters.1.txt"}).items():
        shutil.copy(ROOT / "tests" / "data" / "warps" / source, name)
    ma.save_transform(ma.TransformSeries([PUSH] * 5), "hmc_xfm.txt", "itk")
    ma.save_transform(PUSH, "coreg_xfm.txt", "itk")


def lay_out_an_export():
    grid, data = dicom.placed((2, 2, 3), (-10, 20, -30)), dicom.noise((12, 10, 6))
    ct, rings = dicom.series(data, grid, number=2), dicom.box(grid, (4, 8), (3, 7), range(2, 5))
    dicom.save(ct, Path("export"))
    dicom.save(dicom.dose(data, grid, 0.03), Path("export/dose.dcm"))
    dicom.save(dicom.structure_set({"PTV_54": rings, "Cord": rings}, ct), Path("export/rs.dcm"))
    dicom.save(dicom.series(data, grid, "MR", 3, FrameOfReferenceUID=dicom.OTHER_FRAME), Path("mr"))
    dicom.save(dicom.registration({dicom.OTHER_FRAME: [np.asarray(PUSH)]}), Path("reg.dcm"))


def examples(page):
    return re.findall(r"(?<!-->\n)^```(sh|python|pycon|csv)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_examples_run(page, run):
    shutil.copytree(IMAGES, "test_images")
    if page.stem in ("recipes", "directions", "warps"):
        lay_out_a_study()
        lay_out_warps()
    if page.stem == "directions":
        for name, source in DIFFUSION_FILES.items():
            shutil.copy(ROOT / "tests" / "data" / "directions" / source, name)
    if page.stem == "README":
        shutil.copytree(ROOT / "tests" / "data" / "warps", "tests/data/warps")
    if page.stem == "dicom":
        lay_out_an_export()
    for language, code in examples(page):
        if language == "csv":
            Path("cohort.csv").write_text(code)
        elif language == "python":
            exec(code, {})
        elif language == "pycon":
            assert (
                not doctest.DocTestRunner()
                .run(doctest.DocTestParser().get_doctest(code, {}, page.name, None, 0))
                .failed
            )
        for line in code.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line)
            assert program == "mipaffine"
            run(*arguments)
    expected = voxels(ma.resample(IMAGES / "head_oblique.nii.gz", PUSH, like=IMAGES / "head.nii.gz"))
    for path in Path().glob("by_*.nii.gz"):
        np.testing.assert_allclose(voxels(path), expected, atol=1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_pages_are_current():
    for name, page in (("commands.md", "command_page"), ("python.md", "api_page")):
        assert (ROOT / "docs" / name).read_text("utf-8") == GENERATOR[page](), "run: python docs/generate.py"
    listed = {name for names in GENERATOR["TOPICS"].values() for name in names.split()}
    assert {name for name in ma.__all__ if not name.endswith(("Error", "Warning"))} <= listed


def commands(command=cli):
    yield command
    for child in getattr(command, "commands", {}).values():
        yield from commands(child)


@pytest.mark.parametrize("command", list(commands()), ids=lambda command: command.name)
def test_every_help_has_an_example_that_parses(command):
    (example, *_) = re.findall(r"mipaffine ([^)\n]*)", command.help.partition("Example")[2])
    arguments, found = shlex.split(example), cli
    while isinstance(found, click.Group):
        found = found.commands[arguments.pop(0)]
    assert found in list(commands(command))
    found.make_context("example", arguments)


def test_version_and_completion(run):
    assert ma.__version__ in run("--version").stdout
    typed = {"_MIPAFFINE_COMPLETE": "bash_complete", "COMP_WORDS": "mipaffine resample --interp lag", "COMP_CWORD": "3"}
    offers = subprocess.check_output([sys.executable, "-m", "mipaffine"], env=os.environ | typed, text=True)
    assert offers.split() == ["plain,lagrange3", "plain,lagrange5", "plain,lagrange7"]
    assert "_MIPAFFINE_COMPLETE=zsh_complete" in run("completion", "zsh").stdout
