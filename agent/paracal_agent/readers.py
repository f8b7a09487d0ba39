"""An agent's inputs, opened once a job and not once a time slot."""

import threading
import time
from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from paracal_agent.folders import Folder
from paracal_common.errors import StillWritingError
from paracal_common.inputs.baseline_cut import with_baseline_cut
from paracal_common.inputs.files import version_of
from paracal_common.inputs.opening import open_input
from paracal_common.inputs.readers.memory import MemoryReader
from paracal_common.inputs.recording import list_finished
from paracal_common.model.listing import Listing, Reader
from paracal_common.model.observation import Observation
from paracal_common.read_options import ReadOptions

_MOST_KEPT = 1024
_READ_OPTIONS = tuple(ReadOptions.model_fields)
_CHECKED_AS_READ = ("ska-low",)
"""Formats whose readers compare every matrix with its digest, and so may outlive a change."""
_RECORDER_SECONDS = 5.0
"""Far longer than a recorder needs to add one integration."""
_POLL_SECONDS = 0.01


class _Kept(NamedTuple):
    version: Hashable
    reader: Reader


class Readers:
    """Readers of a folder's files, and of observations in memory."""

    def __init__(self, folder: Folder, observations: Mapping[str, Observation]) -> None:
        self._folder = folder
        self._observations = observations
        self._lock = threading.Lock()
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()

    def find(self, pattern: str) -> list[str]:
        return [pattern] if pattern in self._observations else self._folder.find(pattern)

    def listings(self, names: Sequence[str], options: ReadOptions) -> list[Listing]:
        """A job's first look. Nothing kept is used, as the files beside an input may be new."""

        def listing_of(name: str) -> Listing:
            kept = self._open_anew(name, options)
            return replace(kept.reader.listing, stamp=str(kept.version or ""))

        return list_finished(names, listing_of, self._folder.path)

    def open(self, name: str, options: ReadOptions) -> Reader:
        """A reader of the input as it now is, or as it last was if a recorder is adding to it."""
        with self._lock:
            kept = self._kept.get(key := _key(name, options))
            if kept is not None:
                self._kept.move_to_end(key)
        if kept is not None and kept.version == self._version(name):
            return kept.reader
        deadline = time.monotonic() + _RECORDER_SECONDS
        while True:
            try:
                return self._open_anew(name, options).reader
            except StillWritingError:
                if kept is not None and kept.reader.listing.format in _CHECKED_AS_READ:
                    return kept.reader
                if time.monotonic() > deadline:
                    raise
            time.sleep(_POLL_SECONDS)

    def _version(self, name: str) -> Hashable:
        return None if name in self._observations else version_of(self._folder.path(name))

    def _open_anew(self, name: str, options: ReadOptions) -> _Kept:
        version = self._version(name)
        reader = (
            with_baseline_cut(MemoryReader(name, self._observations[name], options), options)
            if name in self._observations
            else open_input(self._folder.path(name), name, options, self._folder.root)
        )
        with self._lock:
            self._kept[key := _key(name, options)] = kept = _Kept(version, reader)
            self._kept.move_to_end(key)
            if len(self._kept) > _MOST_KEPT:
                self._kept.popitem(last=False)
        return kept


def _key(name: str, options: ReadOptions) -> Hashable:
    return name, tuple(getattr(options, field) for field in _READ_OPTIONS)
