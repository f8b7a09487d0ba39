"""Guarded access to an HDF5 input: no way out of the data folder, no unbounded allocation."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import h5py
import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError, StillWritingError
from paracal_common.inputs.files import InputFile, version_of
from paracal_common.inputs.recording import is_open_for_writing, still_writing
from paracal_common.system.hdf5_input import hdf5_input

Result = TypeVar("Result")

_MAX_LINKS = 16
_NODES_KEPT = 64
_MAX_CHUNK_BYTES = 2**30
_MAX_NAME_BYTES = 4096
_RECORDER_SECONDS = 10.0
"""Far longer than a recorder needs to add one integration."""
_POLL_SECONDS = 0.005


@contextmanager
def open_hdf5(file: InputFile) -> Iterator["Hdf5"]:
    """Open a file, and report whatever the HDF5 library finds wrong with it as bad input."""
    try:
        with ExitStack() as stack:
            yield Hdf5(file, stack)
    except (OSError, KeyError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        if "truncated" in str(error):
            raise file.error("is cut off. Copy it again.") from error
        if "already open for write" in str(error):
            raise file.error(
                "was not closed by the program that wrote it. If that has ended, run "
                "`h5clear -s` on the file."
            ) from error
        raise file.error(f"is a damaged or cut-off HDF5 file ({error}). Copy it again.") from error


def read_hdf5(file: InputFile, read: Callable[["Hdf5"], Result]) -> Result:
    """Open a listed file again. If a recorder is adding to it, wait until that has closed it."""
    deadline = time.monotonic() + _RECORDER_SECONDS
    while True:
        before = version_of(file.real_path)
        try:
            with open_hdf5(file) as hdf5:
                return read(hdf5)
        except InputError as error:
            busy = isinstance(error, StillWritingError) or version_of(file.real_path) != before
            if not busy or time.monotonic() > deadline:
                raise
        time.sleep(_POLL_SECONDS)


def as_text(value: object) -> str:
    """An HDF5 string of any kind, alone or in an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, str):
        return value.encode(errors="replace").decode().strip()
    return ""


def _member(group: Any, name: bytes) -> Any:
    """As `group[name]`, which takes three times as long."""
    found = h5py.h5o.open(group.id, name)
    if isinstance(found, h5py.h5d.DatasetID):
        return h5py.Dataset(found, readonly=True)
    return h5py.Group(found) if isinstance(found, h5py.h5g.GroupID) else None


def _missing_filter(dataset: Any) -> str | None:
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            return f"{number} {as_text(name).partition(';')[0][:40]}".strip()
    return None


class Hdf5:
    """An open HDF5 input."""

    def __init__(self, file: InputFile, stack: ExitStack) -> None:
        self.file = file
        self._stack = stack
        self._top = self._open(file)
        self._found: dict[str, tuple[Any, InputFile]] = {"/": (self._top, file)}

    def _open(self, file: InputFile) -> Any:
        if is_open_for_writing(file):
            raise still_writing(file.name)
        descriptor = self._stack.enter_context(file.descriptor())
        return _member(self._stack.enter_context(hdf5_input(descriptor)), b"/")

    def _with_sources(self, dataset: Any, file: InputFile) -> Any:
        """A virtual dataset finds its sources only if its file is opened by name."""
        try:
            named = h5py.File(file.real_path, "r", locking=False)
        except OSError:  # This process has it open already, with a lock.
            named = h5py.File(file.real_path, "r")
        self._stack.enter_context(named)
        for source in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            path = file.real_path.parent / source
            if path.is_file() and is_open_for_writing(InputFile(path, file.name)):
                raise still_writing(file.name)
        return named[dataset.name]

    def names(self, path: str = "/") -> list[str]:
        return [name for name in self._walk(path)[0] if isinstance(name, str)]

    def _walk(self, path: str) -> tuple[Any, InputFile]:
        if path not in self._found:
            if len(self._found) > _NODES_KEPT:
                self._found.clear()
            self._found[path] = self._follow(path)
        return self._found[path]

    def _follow(self, path: str) -> tuple[Any, InputFile]:
        """Follow links one at a time, so that the library never opens a file unchecked."""
        node, file, parts, links = self._top, self.file, path.split("/"), 0
        while parts:
            part = parts.pop(0).encode(errors="surrogateescape")
            if part in (b"", b"."):
                continue
            if not (isinstance(node, h5py.Group) and node.id.links.exists(part)):
                return None, file
            kind = node.id.links.get_info(part).type
            if kind == h5py.h5l.TYPE_HARD:
                node = _member(node, part)
                continue
            links += 1
            if links > _MAX_LINKS:
                raise self.file.error(f"'{path}' is a loop of links. Write the file again.")
            target = node.id.links.get_val(part)
            if kind == h5py.h5l.TYPE_EXTERNAL:
                name = f"{self.file.name}: its external link '{path}'"
                other, target = target
                file = InputFile(file.real_path.parent / os.fsdecode(other), name, file.root)
                node = self._open(file)
            elif target.startswith(b"/"):
                node = _member(node, b"/")
            parts = target.decode(errors="surrogateescape").split("/") + parts
        return node, file

    def has(self, path: str) -> bool:
        return self._walk(path)[0] is not None

    def dataset(self, path: str) -> Any:
        node, file = self._walk(path)
        if not isinstance(node, h5py.Dataset):
            raise self.file.error(f"has no dataset '{path}'. Write the file again with it.")
        if self.file.root is not None and (node.is_virtual or node.external):
            raise self.file.error(
                f"'{path}' is virtual or stored in other files, which could lie outside the data "
                "folder. Copy the data into the file itself."
            )
        if node.chunks and math.prod(node.chunks) * node.dtype.itemsize > _MAX_CHUNK_BYTES:
            raise self.file.error(f"'{path}' has chunks past the limit of 1 GiB. Rechunk it.")
        if node.chunks and (lacking := _missing_filter(node)):
            raise self.file.error(
                f"'{path}' is compressed with the filter {lacking}, which is not installed. Set "
                "HDF5_PLUGIN_PATH to its plugin's folder, or store the data without it."
            )
        return self._with_sources(node, file) if node.is_virtual else node

    def location(self, path: str) -> tuple[InputFile, int] | None:
        """The file and offset of a dataset that is stored as NumPy would hold it."""
        dataset = self.dataset(path)
        layout = dataset.id.get_create_plist().get_layout()
        if layout != h5py.h5d.CONTIGUOUS or dataset.external or not dataset.id.get_storage_size():
            return None
        if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
            return None
        return self._walk(path)[1], dataset.id.get_offset()

    def matrix_offsets(self, path: str) -> tuple[InputFile, Array] | None:
        """The file that holds a dataset, and the offset of each entry along its first two axes.

        None unless each lies in one piece, as NumPy would hold it. -1 where none is stored yet.
        """
        dataset, file = self._walk(path)
        shape, chunk = dataset.shape, dataset.chunks
        size = math.prod(shape[2:]) * dataset.dtype.itemsize
        if chunk is None:
            found = self.location(path)
            steps = size * np.arange(shape[0] * shape[1]).reshape(shape[:2])
            return found and (file, found[1] + steps)
        plain = (
            chunk[2:] == shape[2:]
            and not dataset.id.get_create_plist().get_nfilters()
            and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
            and hasattr(dataset.id, "chunk_iter")
            # Releases of the library differ on whether a chunk's offset counts a user block.
            and file.head(4) == b"\x89HDF"
        )
        if not plain:
            return None
        offsets, steps = np.full(shape[:2], -1), size * np.arange(chunk[0] * chunk[1])

        def note(stored: Any) -> None:
            row, column = stored.chunk_offset[:2]
            part = offsets[row : row + chunk[0], column : column + chunk[1]]
            part[:] = stored.byte_offset + steps.reshape(chunk[:2])[: len(part), : part.shape[1]]

        dataset.id.chunk_iter(note)
        return file, offsets

    def numbers(self, path: str, shape: tuple[int, ...], axes: str) -> Array:
        """Load a real dataset, once its shape is known to be the expected one."""
        dataset = self.dataset(path)
        if dataset.shape != shape:
            raise self.file.error(
                f"'{path}' has shape {dataset.shape}, but must be ({axes}) = {shape}. "
                "Write it again in that shape."
            )
        if dataset.dtype.kind not in "fiu":
            raise self.file.error(f"'{path}' holds {dataset.dtype}. Store real numbers.")
        values = np.empty(shape)
        if values.size:
            dataset.id.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
        return values

    def strings(self, path: str, most: int) -> tuple[str, ...]:
        dataset = self.dataset(path)
        if len(dataset.shape or ()) != 1 or h5py.check_string_dtype(dataset.dtype) is None:
            raise self.file.error(f"'{path}' is not a list of text. Store one name an entry.")
        if len(dataset) > most or dataset.dtype.itemsize > _MAX_NAME_BYTES:
            raise self.file.error(
                f"'{path}' is past the limit of {most} names of {_MAX_NAME_BYTES} bytes. "
                "Shorten it."
            )
        return tuple(as_text(name) for name in dataset[()])

    def attribute(self, key: str, path: str = "/") -> Any:
        node = self._walk(path)[0]
        if node is None or not h5py.h5a.exists(node.id, key.encode()):
            return None
        value = node.attrs[key]
        return None if isinstance(value, h5py.Empty) else value

    def text(self, key: str, path: str = "/") -> str:
        return as_text(self.attribute(key, path))

    def number(self, key: str, path: str = "/") -> float | None:
        value = self.attribute(key, path)
        if value is None:
            return None
        value = np.asarray(value)
        if value.size != 1 or value.dtype.kind not in "fiu" or not np.isfinite(value).all():
            raise self.file.error(f"its attribute {key} is not one finite number. Correct it.")
        return float(value.item())
