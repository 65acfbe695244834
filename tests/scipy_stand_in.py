"""A pytest plugin that puts our functions in place of SciPy's for SciPy's own tests."""

from types import SimpleNamespace

import pytest
import scipy.ndimage

from mipaffine import ndimage
from mipaffine.ndimage import _cost


@pytest.fixture(autouse=True)
def _stand_in(request, monkeypatch):
    monkeypatch.setattr(_cost, "engine_pays", lambda *call: True)  # their arrays are small
    monkeypatch.setattr(
        request.module,
        "ndimage",
        SimpleNamespace(**vars(scipy.ndimage) | {name: getattr(ndimage, name) for name in ndimage.__all__}),
    )
