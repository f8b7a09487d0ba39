"""An agent's inputs, opened once a job and not once a time slot."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from pathlib import Path

from paracal_agent.folders import Folder
from paracal_common.inputs.opening import open_input
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.model.listing import Reader
from paracal_common.model.observation import Observation
from paracal_common.read_options import ReadOptions

_MOST_KEPT = 1024


class Readers:
    """Readers of a folder's files, and of observations in memory."""

    def __init__(self, folder: Folder, observations: Mapping[str, Observation]) -> None:
        self._folder = folder
        self._observations = observations
        self._lock = threading.Lock()
        self._kept: OrderedDict[Hashable, Reader] = OrderedDict()

    def find(self, pattern: str) -> list[str]:
        return [pattern] if pattern in self._observations else self._folder.find(pattern)

    def stamp(self, name: str) -> str:
        return "" if name in self._observations else str(_version(self._folder.path(name)))

    def open(self, name: str, options: ReadOptions, *, afresh: bool = False) -> Reader:
        """A job's first look is `afresh`, because the files beside an input may have changed."""
        path = None if name in self._observations else self._folder.path(name)
        settings = tuple(getattr(options, field) for field in ReadOptions.model_fields)
        key = (name, settings, path and _version(path))
        with self._lock:
            reader = None if afresh else self._kept.get(key)
        if reader is None:
            reader = (
                MemoryReader(name, self._observations[name], options)
                if path is None
                else open_input(path, name, options, self._folder.root)
            )
        with self._lock:
            self._kept[key] = reader
            self._kept.move_to_end(key)
            if len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
        return reader


def _version(path: Path) -> Hashable:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None  # the reader says what is wrong
    return status.st_ino, status.st_size, status.st_mtime_ns
