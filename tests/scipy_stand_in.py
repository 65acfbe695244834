"""A pytest plugin that puts our function in place of SciPy's for SciPy's own tests."""

from types import SimpleNamespace

import pytest
import scipy.ndimage

from mipaffine.ndimage import affine_transform


@pytest.fixture(autouse=True)
def _stand_in(request, monkeypatch):
    monkeypatch.setattr(
        request.module, "ndimage", SimpleNamespace(**vars(scipy.ndimage) | {"affine_transform": affine_transform})
    )
