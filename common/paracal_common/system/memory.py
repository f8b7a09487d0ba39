"""Memory that a long-lived process has finished with."""

import ctypes
import gc
from contextlib import suppress


def release_memory() -> None:
    """Give it back to the system, in some milliseconds.

    Python looks for cycles by the count of objects, however large their arrays are, and glibc
    keeps what was freed between blocks that are still in use.
    """
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
