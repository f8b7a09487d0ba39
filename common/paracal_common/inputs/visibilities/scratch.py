"""A temporary file of arrays. It has no name, so it goes with this object or with the process."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from paracal_common.arrays import Array

_FOLDER_FOR_LARGE_FILES = "/var/tmp"
"""Many systems keep /tmp in memory, where a large file would defeat the memory limit."""
_SPARE_BYTES = 2**28
"""Left free on the disk, for the solution and for other programs."""


class ScratchError(Exception):
    """Not an OSError, which the readers would take for a fault of the input."""


class Scratch:
    """Thread-safe."""

    def __init__(self) -> None:
        usual = "TMPDIR" not in os.environ and os.access(_FOLDER_FOR_LARGE_FILES, os.W_OK)
        self._folder = _FOLDER_FOR_LARGE_FILES if usual else "the temporary folder"
        self._lock = threading.Lock()
        with self._reported():
            self._folder = self._folder if usual else tempfile.gettempdir()
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def require_room(self, size: int) -> None:
        with self._reported():
            free = shutil.disk_usage(self._folder).free
        if free < size + _SPARE_BYTES:
            raise ScratchError(f"{self._folder}: only {free / 1e6:.0f} MB are free")

    def append(self, *arrays: Array) -> int:
        """Return the offset of the first. They must be C-ordered."""
        self.require_room(sum(array.nbytes for array in arrays))
        with self._lock, self._reported():
            offset = self._file.tell()
            for array in arrays:
                left = _bytes_of(array)
                while left:
                    left = left[self._file.write(left) :]
        return offset

    def fill(self, offset: int, *arrays: Array) -> None:
        with self._reported():
            for array in arrays:
                left = _bytes_of(array)
                while left:
                    if not (count := os.preadv(self._file.fileno(), [left], offset)):
                        raise ScratchError(f"{self._folder}: a temporary file was cut off")
                    left, offset = left[count:], offset + count

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ScratchError(f"{self._folder}: {error.strerror}") from error


def _bytes_of(array: Array) -> memoryview:
    return array.view("u1").data.cast("B")
