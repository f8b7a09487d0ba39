"""Where an agent finds its files."""

import glob
import os
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Protocol

from paracal_common.errors import InputError
from paracal_common.inputs.files import is_table
from paracal_common.inputs.patterns import check_patterns, is_glob, part_matches


class Folder(Protocol):
    @property
    def root(self) -> Path | None:
        """The folder that nothing may be read outside of, if there is one."""
        ...

    def find(self, pattern: str) -> list[str]:
        """The names that match, in order."""
        ...

    def path(self, name: str) -> Path: ...


class OwnFiles:
    """Any file that this process can read, for calibrations that their user runs directly."""

    root = None

    def find(self, pattern: str) -> list[str]:
        if os.path.lexists(pattern) or not is_glob(pattern):
            return [pattern]
        names = _inputs_among(glob.glob(pattern, recursive=True), Path())  # noqa: PTH207
        if not names:
            raise InputError(f"{pattern}: no file matches. Check the name.")
        return names

    def path(self, name: str) -> Path:
        return Path(name)


class DataFolder:
    """The files under one folder. Symbolic links are followed only while they stay under it."""

    def __init__(self, root: Path) -> None:
        if not root.is_dir() or not os.access(root, os.R_OK | os.X_OK):
            raise InputError(f"{root}: not a folder that can be read. Check --data.")
        self.root = root.resolve()

    def find(self, pattern: str) -> list[str]:
        """A link that leads out is returned unfollowed, so that `path` refuses it by name."""
        check_patterns([pattern])
        exact = PurePosixPath(pattern)
        for place in (*reversed(exact.parents), exact):
            if not self._is_inside(place):
                return [str(place)]
        try:
            (self.root / exact).lstat()
            return [str(exact)]
        except PermissionError:
            raise _closed(exact.parent) from None
        except (OSError, ValueError):
            pass
        if not is_glob(pattern):
            return []
        reached, leaving = {PurePosixPath()}, set()
        for level in (*exact.parts, "*") if exact.name == "**" else exact.parts:
            reached = {found for place in reached for found in self._step(place, level)}
            leaving |= {place for place in reached if not self._is_inside(place)}
            reached -= leaving
        return sorted({*_inputs_among(map(str, reached), self.root), *map(str, leaving)})

    def path(self, name: str) -> Path:
        check_patterns([name])
        if not self._is_inside(PurePosixPath(name)):
            raise InputError(
                f"{name}: a symbolic link leads outside the agent's data folder. "
                "Move the file into the folder, or mount it there."
            )
        return self.root / name

    def _is_inside(self, place: PurePosixPath) -> bool:
        return Path(os.path.realpath(self.root / place)).is_relative_to(self.root)

    def _step(self, place: PurePosixPath, level: str) -> Iterator[PurePosixPath]:
        if level == "**":
            yield place
            for entry in self._entries(place):
                if entry.is_dir(follow_symlinks=False) and not entry.name.startswith("."):
                    yield from self._step(place / entry.name, level)
        else:
            yield from (place / e.name for e in self._entries(place) if part_matches(level, e.name))

    def _entries(self, place: PurePosixPath) -> list[os.DirEntry[str]]:
        try:
            with os.scandir(self.root / place) as entries:
                return list(entries)
        except (FileNotFoundError, NotADirectoryError):
            return []
        except PermissionError:
            if place.name == "lost+found":  # closed on every volume, and never data
                return []
            raise _closed(place) from None


def _inputs_among(names: Iterable[str], root: Path) -> list[str]:
    """Files and Measurement Sets, in order, but nothing that is part of a Measurement Set."""
    in_table = cache(lambda folder: is_table(root / folder))
    return sorted(
        name
        for name in names
        if (os.path.isfile(root / name) or is_table(root / name))  # noqa: PTH113
        and not in_table(Path(name).parent)
    )


def _closed(place: PurePosixPath) -> InputError:
    return InputError(
        f"{place}: the agent may not read this folder, so the inputs might not be whole. "
        "Let its user read it, or give a pattern that leaves it out."
    )
