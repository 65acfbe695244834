"""The columns of long tables, as pickles of earlier releases hold them. Nothing makes these any more."""

from collections import UserList
from typing import Any


class PackedCells(UserList[str]):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """`chars` has a row of UTF-8 for each cell, in which zero bytes do not count."""
        if "chars" in state:
            self.data = [row.tobytes().replace(b"\0", b"").decode() for row in state["chars"]]
        else:
            self.data = state["data"]
