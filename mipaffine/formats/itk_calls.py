"""Call SimpleITK so that a failure is one of our errors."""

import locale
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

from mipaffine.errors import is_in_the_command

_PREAMBLE = re.compile(r"^.*(ERROR: (\w+\(0x\w+\): )?|\[nrrd\] \w+: )")
_STDERR = 2
_stderr_lock = threading.RLock()
_locale_lock = threading.RLock()
_HAS_CODE_PAGES = os.name == "nt"


@contextmanager
def calling_itk(failure: Callable[[str], Exception], fatal_output: str | None = None) -> Iterator[None]:
    """Raise `failure(reason)` if ITK raises. Some of its libraries only print a fault, so check the result too.

    The command owns its process, so there their lines are kept from the user, and one that matches `fatal_output` is a
    failure as well. In anyone else's process they stay on stderr.
    """
    printed: list[str] = []
    with _capturing_stderr(printed) if is_in_the_command() else nullcontext(), _with_utf8_paths():
        try:
            yield
        except RuntimeError as error:
            # ITK ends with the system's last error, whether or not that has to do with it.
            lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith("Reason:")]
            raise failure(_PREAMBLE.sub("", lines[-1]) if lines else "unknown error") from error
    if fatal_output and (fault := re.search(fatal_output, "".join(printed))):
        raise failure(fault[0])


@contextmanager
def _with_utf8_paths() -> Iterator[None]:
    """SimpleITK hands ITK a path as UTF-8, which Windows reads in the locale's code page, and so misses `Müller`."""
    if not _HAS_CODE_PAGES:
        yield
        return
    with _locale_lock:  # the locale is the whole process's
        before = locale.setlocale(locale.LC_CTYPE)
        try:
            with suppress(locale.Error):  # before Windows 10
                locale.setlocale(locale.LC_CTYPE, ".UTF8")
            yield
        finally:
            locale.setlocale(locale.LC_CTYPE, before)


@contextmanager
def _capturing_stderr(printed: list[str]) -> Iterator[None]:
    with _stderr_lock, tempfile.TemporaryFile() as log:
        if sys.stderr:
            sys.stderr.flush()
        saved = os.dup(_STDERR)
        os.dup2(log.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(saved, _STDERR)
            os.close(saved)
        log.seek(0)
        printed.append(log.read().decode(errors="replace"))
