"""Optional packages."""

import importlib
from typing import Any

from mipaffine.errors import NotInstalledError


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise NotInstalledError(
            f"this needs {module.partition('.')[0]}, from the extra 'mipaffine[{extra}]' ({error}). "
            f'In a checkout of mipaffine, run: pip install ".[{extra}]"'
        ) from None
