"""Telling that an input is still being written, without locking it.

A lock, even a shared one held for an instant, makes a recorder's own attempt to open its file
fail, and some recorders then start the file afresh.
"""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from paracal_common.errors import InputError, StillWritingError
from paracal_common.inputs.files import InputFile, last_change, version_of
from paracal_common.model.listing import Listing, Station

_ABANDONED_SECONDS = 30.0
"""A file marked as open, but neither locked nor changed for this long, has lost its writer."""
_WATCH_SECONDS = 1.5
"""How long a faulty file must stay unchanged to be called faulty: over one usual integration."""
_PATIENCE_SECONDS = 0.5
"""A recorder that reopens its file for each integration has closed it again by then."""
_POLL_SECONDS = 0.02
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512
_SUPERBLOCK_BYTES = 24


def hdf5_superblock(file: InputFile) -> bytes | None:
    """The start of an HDF5 file's superblock. It may follow a user block of a power of two."""
    with file.descriptor() as descriptor:
        start = 0
        while found := os.pread(descriptor, _SUPERBLOCK_BYTES, start):
            if found.startswith(_HDF5_SIGNATURE):
                return found
            start = 2 * start or _SMALLEST_USER_BLOCK
    return None


def is_open_for_writing(file: InputFile) -> bool:
    """The HDF5 library marks a file's superblock until the writer closes it, or dies."""
    superblock = hdf5_superblock(file) or b""
    if len(superblock) < _SUPERBLOCK_BYTES:
        return False
    version = superblock[len(_HDF5_SIGNATURE)]
    if not superblock[20 if version < 2 else 11] & 1:
        return False
    age = time.time() - last_change(file.real_path)
    return abs(age) < _ABANDONED_SECONDS or is_write_locked(file.real_path)


def is_write_locked(path: Path) -> bool:
    """Whether Linux lists a writer's lock on the file. It lists those of this container only."""
    with suppress(OSError):
        inode = f":{path.stat().st_ino}"
        locks = (line.split() for line in Path("/proc/locks").read_text().splitlines())
        return any("WRITE" in lock and lock[-3].endswith(inode) for lock in locks)
    return False


def still_writing(name: str) -> StillWritingError:
    return StillWritingError(f"{name}: is still being written. Run again once it is closed.")


def list_finished(
    names: Sequence[str], listing_of: Callable[[str], Listing], path_of: Callable[[str], Path]
) -> list[Listing]:
    """List each input. One that is still being written gets a listing marked `unfinished`."""

    def attempt(name: str) -> Listing | None:
        try:
            return listing_of(name)
        except StillWritingError:
            return None
        except InputError:
            # A lone input is refused either way, so it is not worth the wait.
            if len(names) > 1 and _is_changing(path_of(name)):
                return None
            raise

    found = [attempt(name) for name in names]
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while any(listing is None for listing in found) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
        found = [listing or attempt(name) for name, listing in zip(names, found, strict=True)]
    return [listing or _unfinished(name) for name, listing in zip(names, found, strict=True)]


def _is_changing(path: Path) -> bool:
    version = version_of(path)
    seconds = min(last_change(path) + _WATCH_SECONDS - time.time(), _WATCH_SECONDS)
    deadline = time.monotonic() + seconds
    while version_of(path) == version and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return version_of(path) != version


def _unfinished(name: str) -> Listing:
    return Listing(
        name=name,
        format="",
        station=Station("", (), np.zeros((0, 3)), ()),
        frequency_hz=np.zeros(0),
        time_unix_s=np.zeros((0, 0)),
        n_samples=0.0,
        double_precision=False,
        digest=np.zeros(0, np.int64),
        unfinished=True,
    )
