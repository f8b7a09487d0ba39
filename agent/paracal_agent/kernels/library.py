"""Where the compiled kernels lie. The build reads this file too, so it imports no package."""

import ctypes
import zlib
from functools import cache
from pathlib import Path

SOURCES = sorted(Path(__file__).with_name("c").glob("*.[ch]"))
PRECISIONS = ("float", "double")


def library_path(precision: str) -> Path:
    """The name holds a checksum of the source, so that a stale build is never loaded."""
    checksum = zlib.crc32(b"".join(source.read_bytes() for source in SOURCES))
    return Path(__file__).with_name(f"kernels-{precision}-{checksum:08x}.so")


@cache
def load(precision: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(library_path(precision)))


def is_built() -> bool:
    """False also for a build that this machine cannot load."""
    try:
        return all(map(load, PRECISIONS))
    except OSError:
        return False
