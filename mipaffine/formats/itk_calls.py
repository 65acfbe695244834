"""Call SimpleITK so that a failure is one of our errors."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PREAMBLE = re.compile(r"^.*(ERROR: (\w+\(0x\w+\): )?|\[nrrd\] \w+: )")


@contextmanager
def calling_itk(failure: Callable[[str], Exception]) -> Iterator[None]:
    """Raise `failure(reason)` if ITK raises. Some of its libraries only print a fault, so check the result too."""
    try:
        yield
    except RuntimeError as error:
        # ITK ends with the system's last error, whether or not that has to do with it.
        lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith("Reason:")]
        raise failure(_PREAMBLE.sub("", lines[-1]) if lines else "unknown error") from error
