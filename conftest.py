"""A scratch copy of the example files, for the manual's examples and the docstrings'."""

import shutil
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent / "examples"


@pytest.fixture
def _in_examples(tmp_path, monkeypatch):
    """Copies only what .gitignore keeps, and not the outputs that a reader has left there."""
    kept = [line[2:] for line in (EXAMPLES / ".gitignore").read_text().splitlines() if line.startswith("!/")]
    for name in kept:
        (shutil.copytree if (EXAMPLES / name).is_dir() else shutil.copy)(EXAMPLES / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _docstrings_run_in_examples(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("_in_examples")
