"""Where the compiled kernels lie. The build reads this file too, so it imports no package."""

import zlib
from pathlib import Path

SOURCE = Path(__file__).with_name("kernels.c")
PRECISIONS = ("float", "double")


def library_path(precision: str) -> Path:
    """The name holds a checksum of the source, so that a stale build is never loaded."""
    return SOURCE.with_name(f"kernels-{precision}-{zlib.crc32(SOURCE.read_bytes()):08x}.so")


def is_built() -> bool:
    return all(library_path(precision).exists() for precision in PRECISIONS)
