"""What Finder and Explorer leave in a folder of VOIs or masks does not make it someone else's."""

from pathlib import Path

import numpy as np
import pytest
from helpers import nifti, saved

HIDDEN = [".DS_Store", "._001_label_1.xml", "desktop.ini", "Thumbs.db"]


@pytest.mark.parametrize(
    "command", ["voi trace in.nii out", "voi mask in.csv out --image in.nii --split"], ids=["VOIs", "masks"]
)
def test_a_folder_counts_as_empty_and_then_as_ours(run, command):
    run("voi", "trace", saved(nifti(np.ones((3, 3, 3), np.uint8)), "in.nii"), "in.csv")
    Path("out").mkdir()
    for flags in ([], ["--force"]):
        for name in HIDDEN:
            Path("out", name).write_bytes(b"\0\5")
        run(*command.split(), *flags)
        assert len(list(Path("out").glob("[!.]*label_1*")) + list(Path("out").glob("label_1*"))) == 1
    Path("out/notes.txt").write_text("precious")
    run(*command.split(), "--force", status=1)
    assert Path("out/notes.txt").exists()
