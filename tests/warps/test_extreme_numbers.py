"""Numbers that no registration gives. NumPy's own warnings are errors here, as in all the tests."""

from pathlib import Path

import numpy as np
import pytest
from warp_inputs import HERE, SOURCES, SUBJECT, afni_head, vector_image

import mipaffine as ma

pytestmark = pytest.mark.usefixtures("run")


@pytest.mark.parametrize("number", [1e308, -1e308, 1e150])
@pytest.mark.parametrize("attribute", ["ORIGIN", "DELTA"])
def test_an_afni_grid_beyond_all_sizes(attribute, number):
    Path("a+orig.HEAD").write_text(afni_head((3, 3, 3), **{attribute: [number, 1.0, 1.0]}))
    Path("a+orig.BRIK").write_bytes(bytes(4 * 81))
    with pytest.raises(ma.FormatError, match="too large or too small"):
        ma.resample(SUBJECT, "a+orig.HEAD", like=SUBJECT)


@pytest.mark.parametrize(
    "change",
    [{"vox": "1e308,2,2"}, {"vox": "1e-160,2,2"}, {"transform": "1,0,0,1e308"}, {"linear1": "1e308,0,0,1"}],
    ids=str,
)
def test_a_warpfull_beyond_all_sizes(change):
    keys = {"dim": "3,3,3,3,4", "vox": "2,2,2", "layout": "+0,+1,+2,+3,+4", "datatype": "Float32LE", "file": ". 512"}
    matrices = dict.fromkeys(("transform", "linear1", "linear2"), "1,0,0,1")
    lines = [f"{key}: {value}" for key, value in (keys | matrices | change).items()]
    lines += [f"{key}: {row}" for key in matrices for row in ("0,1,0,2", "0,0,1,3")]
    header = "\n".join(["mrtrix image", *lines, "END\n"]).encode()
    Path("warp.mif").write_bytes(header.ljust(512) + 4 * SOURCES[:3, :3, :3].astype("<f4").tobytes(order="F"))
    with pytest.raises(ma.FormatError, match="too large or too small"):
        ma.resample(SUBJECT, "warp.mif", like=SUBJECT)


def test_a_nan_that_signals_is_a_gap_like_any_other():
    vectors = (SOURCES - HERE).astype("f4")
    vectors.view("u4")[0, 0, 0, 1] = 0x7F800001
    warp = ma.load_warp(vector_image("field.nii", vectors), "ras")
    np.testing.assert_allclose(warp.apply(SOURCES[5, 6, 7]), HERE[5, 6, 7], atol=1e-3)
