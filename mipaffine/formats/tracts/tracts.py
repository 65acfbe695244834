"""Forwards to formats/tracts."""

from pathlib import Path
from typing import Any

from mipaffine.formats.tracts import Batch, Tracts, tracts_writer

__all__ = ["Batch", "Tracts", "module_for"]


def module_for(path: Path) -> Any:
    return tracts_writer(path)
