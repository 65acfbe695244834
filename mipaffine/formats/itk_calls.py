"""Call SimpleITK so that a failure is one of our errors, with nothing printed beside it."""

import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_STDERR = 2
_stderr_lock = threading.RLock()


@contextmanager
def calling_itk(failure: Callable[[str], Exception], fatal_output: str | None = None) -> Iterator[None]:
    """Raise `failure(reason)` if ITK raises, or prints something that matches `fatal_output`.

    ITK's C++ libraries write straight to the process's stderr, and some report damage only there.
    """
    with _stderr_lock, tempfile.TemporaryFile() as log:
        if sys.stderr:
            sys.stderr.flush()
        saved = os.dup(_STDERR)
        os.dup2(log.fileno(), _STDERR)
        try:
            yield
        except RuntimeError as error:
            lines = [line for line in str(error).splitlines() if line.strip()]
            # ITK ends with the system's last error, whether or not that has to do with it.
            lines = [line for line in lines if not line.startswith("Reason:")] or ["unknown error"]
            raise failure(re.sub(r"^.*(ERROR: (\w+\(0x\w+\): )?|\[nrrd\] \w+: )", "", lines[-1])) from None
        finally:
            os.dup2(saved, _STDERR)
            os.close(saved)
        log.seek(0)
        if fatal_output and (match := re.search(fatal_output, log.read().decode(errors="replace"))):
            raise failure(match[0])
