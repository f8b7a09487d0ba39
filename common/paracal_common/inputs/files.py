"""Reading bytes and text from users' files, without leaving a data folder."""

import codecs
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from paracal_common.arrays import Array
from paracal_common.errors import InputError
from paracal_common.limits import MAX_TEXT_BYTES
from paracal_common.read_options import TextFile

_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_TEXTS_KEPT = 4
_last_texts: dict[tuple[Path, tuple[int, ...]], str] = {}
"""Every input of a job names the same antenna table and sky model."""


def confine(root: Path, name: str | Path) -> Path:
    """Return `root / name`, refusing a name or glob pattern that is absolute, holds `..` or
    leads out of `root` through a symbolic link. Check each match of a pattern too."""
    relative = Path(name)
    if "\0" in str(name) or relative.is_absolute() or ".." in relative.parts:
        raise _outside(str(name))
    resolve_inside(root / relative, root, str(name))
    return root / relative


def resolve_inside(path: Path, root: Path | None, name: str) -> Path:
    """Follow the symbolic links in `path`, and refuse it if it ends up outside `root`."""
    real = Path(os.path.realpath(path))
    if root is not None and not real.is_relative_to(os.path.realpath(root)):
        raise _outside(name)
    return real


def _outside(name: str) -> InputError:
    return InputError(
        f"{name}: leads outside the data folder. Name files relative to that folder, without "
        "'..' and without links that leave it."
    )


def is_table(path: Path) -> bool:
    """Whether this is the folder of a casacore table, such as a Measurement Set."""
    return os.path.lexists(path / "table.dat")


def _statuses(path: Path) -> list[os.stat_result]:
    """Of a file, or of those of a table and its subtables. Other readers write to `table.lock`."""
    status = path.stat()
    if not (stat.S_ISDIR(status.st_mode) and is_table(path)):
        return [status]
    files = sorted((*path.glob("table.*"), *path.glob("*/table.*")))
    return [file.stat() for file in files if file.name != "table.lock"]


def version_of(path: Path) -> tuple[int, ...] | None:
    """Differs after any change to an input, even one that keeps its size and modification time."""
    try:
        return tuple(map(sum, zip(*map(_version, _statuses(path)), strict=True)))
    except (OSError, ValueError):
        return None


def size_of(path: Path) -> int:
    return sum(status.st_size for status in _statuses(path))


def _version(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def last_change(path: Path) -> float:
    """When a file was last written to, in Unix seconds; zero if it cannot be told."""
    try:
        return max(status.st_mtime for status in _statuses(path))
    except (OSError, ValueError):
        return 0.0


class InputFile:
    """A regular file. It is opened anew for each read, so thousands may be listed at once."""

    def __init__(self, path: Path, name: str, root: Path | None = None) -> None:
        self.path, self.name, self.root = path, name, root
        self.real_path = resolve_inside(path, root, name)
        try:
            status = self.real_path.stat()
        except FileNotFoundError:
            raise self.error("does not exist. Check the name and the folder.") from None
        except OSError as error:
            raise self._unreadable(error) from error
        if not stat.S_ISREG(status.st_mode):
            folder = "a folder, but not a Measurement Set, as it has no table.dat"
            kind = folder if stat.S_ISDIR(status.st_mode) else "not a regular file"
            raise self.error(f"is {kind}. Name the files themselves.")
        self.size = status.st_size
        self.version = _version(status)
        self._identity = (status.st_dev, status.st_ino)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def _unreadable(self, error: OSError) -> InputError:
        return self.error(f"could not be read ({error.strerror}). Check it and its permissions.")

    @contextmanager
    def descriptor(self) -> Iterator[int]:
        """Open the very file that was checked, not one that has taken its place since."""
        try:
            descriptor = os.open(self.real_path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError as error:
            raise self._unreadable(error) from error
        try:
            status = os.fstat(descriptor)
            if (status.st_dev, status.st_ino) != self._identity:
                raise self.error("was replaced while in use. Run again once it is complete.")
            yield descriptor
        finally:
            os.close(descriptor)

    def fill(self, descriptor: int, array: Array, offset: int) -> None:
        """Read into a C-ordered array. Unlike a mapping, this adds nothing to resident memory."""
        rest = array.reshape(-1).view(np.uint8).data
        while len(rest):
            try:
                count = os.preadv(descriptor, [rest], offset)
            except OSError as error:
                raise self._unreadable(error) from error
            if count == 0:
                raise self.error("is cut off. Copy it again.")
            rest, offset = rest[count:], offset + count

    def head(self, size: int) -> bytes:
        """The first `size` bytes, or the whole file if it is shorter."""
        start = np.empty(min(size, self.size), np.uint8)
        with self.descriptor() as descriptor:
            self.fill(descriptor, start, 0)
        return start.tobytes()

    def text(self) -> str:
        if self.size > MAX_TEXT_BYTES:
            raise self.error(
                f"is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for a text file. "
                "Check that it is the right file, or shorten it."
            )
        text = _decode(self.head(self.size))
        if "\0" in text:
            raise self.error("is not a text file. Save it as plain text or CSV.")
        return text


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[1::2].count(0) > len(raw) / 4:
        encoding = "utf-16-le"
    elif raw[::2].count(0) > len(raw) / 4:
        encoding = "utf-16-be"
    else:
        encoding = "utf-8-sig"
    if encoding != "utf-8-sig":
        return raw.decode(encoding, errors="replace")
    # Digits are the same in every code page, so a wrong guess can only misspell a name.
    return raw.decode(encoding, errors="surrogateescape").translate(_STRAY_BYTES)


def load_text_file(path: Path) -> TextFile:
    """Read a local antenna table or sky model, in any usual encoding, to send with a job."""
    return TextFile(name=str(path), text=InputFile(path, str(path)).text())


def text_of(file: TextFile, root: Path | None) -> str:
    """The text that came with a job, or else that of the file it names under `root`."""
    if file.text is not None:
        return file.text
    path = Path(file.name) if root is None else confine(root, file.name)
    named = InputFile(path, file.name, root)
    key = (named.real_path, named.version)
    if (text := _last_texts.get(key)) is None:
        text = named.text()
        if len(_last_texts) >= _TEXTS_KEPT:
            _last_texts.clear()
        _last_texts[key] = text
    return text
