"""HDF5 files opened through a stream: without a lock, and without hanging on damage."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

_HEAP_SIGNATURE = b"GCOL\x01"
# An object's number, and the low half of its size. A heap's own header is laid out alike.
_HEAP_HEADER = struct.Struct("<H6xI4x")


class _CheckingFile(io.FileIO):
    """Text of variable length lies in heaps that have no checksum. The library steps from object
    to object by their sizes, and where damage has zeroed one it never returns."""

    def readinto(self, buffer: Any, /) -> int | None:
        count = super().readinto(buffer)
        if count and bytes(buffer[: len(_HEAP_SIGNATURE)]) == _HEAP_SIGNATURE:
            self._check_heap(self.tell() - count)
        return count

    def _check_heap(self, start: int) -> None:
        end = start + self._header(start)[1]
        place = start + _HEAP_HEADER.size
        while place + _HEAP_HEADER.size <= end:
            number, size = self._header(place)
            if not (number or size):
                raise OSError("its text is partly overwritten")
            # Object 0 is the free space, whose size includes its header.
            place += _HEAP_HEADER.size + -(-size // 8) * 8 if number else size

    def _header(self, place: int) -> tuple[int, int]:
        stored = os.pread(self.fileno(), _HEAP_HEADER.size, place)
        number, size = _HEAP_HEADER.unpack(stored.ljust(_HEAP_HEADER.size, b"\0"))
        return number, size


@contextmanager
def hdf5_input(file: Path | int, **settings: Any) -> Iterator[h5py.File]:
    """Open a path, or a descriptor that stays open. `settings` go to h5py.

    Given a stream, the library takes no lock, whatever HDF5_USE_FILE_LOCKING says. Nor does it mind
    how the same process has the file open already.
    """
    with (
        _CheckingFile(file, closefd=not isinstance(file, int)) as stream,
        h5py.File(stream, "r", **settings) as opened,
    ):
        yield opened
