"""The disk under the state folder, and the room that the center keeps on it for emergencies."""

import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path

RESERVE_BYTES = 2 * 2**20
"""Room for the database to record some hundreds of failures, cancellations and deletions."""
LEAST_FREE_BYTES = 2**20
"""With less than this beside the reserve, the disk counts as full."""


class Disk:
    """The reserve is a file, so that no other program can take its room first."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._reserve = folder, folder / "reserve"
        self._lock = threading.Lock()

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self._folder).free
        except OSError:
            return 0

    def size_bytes(self) -> int:
        try:
            return shutil.disk_usage(self._folder).total
        except OSError:
            return 0

    def has_room(self) -> bool:
        """Whether new work fits. A reserve that was spent is put back first."""
        with self._lock:
            try:
                held = self._reserve.stat().st_size if self._reserve.exists() else 0
                missing = max(RESERVE_BYTES - held, 0)
                if self.free_bytes() < missing + LEAST_FREE_BYTES:
                    return False
                if missing:
                    with self._reserve.open("ab") as file:
                        file.write(os.urandom(missing))  # a disk may compress zeros away
            except OSError:
                return False
            return True

    def spend_reserve(self) -> None:
        with self._lock, suppress(OSError):
            self._reserve.unlink()
