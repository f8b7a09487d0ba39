"""HDF5 files that appear whole or not at all, even on a full disk."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from paracal_common.system.atomic import atomic_output


class _DeferringFile(io.FileIO):
    """Holds a failed write back, because HDF5 cannot close a file once it has seen one."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = OSError(error.errno, error.strerror)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextmanager
def hdf5_output(path: Path, **settings: Any) -> Iterator[h5py.File]:
    """Yield a new file that replaces `path` if the block finishes. `settings` go to h5py."""
    with atomic_output(path) as scratch, _DeferringFile(scratch, "w+") as stream:
        try:
            with h5py.File(stream, "w", **settings) as file:
                file.paracal_stream = stream
                yield file
        finally:
            if stream.failure:
                raise stream.failure


def check_written(file: h5py.File) -> None:
    """Raise at once if a write to a file of `hdf5_output` has failed, to spare further work."""
    if failure := file.paracal_stream.failure:
        raise failure
