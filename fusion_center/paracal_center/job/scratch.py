"""A journal that lasts for one run, for combining slots that memory could not hold."""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from paracal_center.job.spec import Journal, Ledger, Solved
from paracal_center.stages.revisit import Revisit
from paracal_common.errors import RunError
from paracal_common.solution.slot_result import SlotResult

_IN_MEMORY_BYTES = 2**24


@contextmanager
def scratch_journal(folder: Path | None) -> Iterator[Journal]:
    """Its file in `folder` has no name, so nobody else can reach it and it is never left behind."""
    with SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(folder) if folder else None) as file:
        yield _ScratchJournal(file, folder)


class _ScratchJournal(Journal):
    def __init__(self, file: IO[bytes], folder: Path | None) -> None:
        self._file, self._folder = file, folder or "The folder for temporary files"
        self._slots: dict[tuple[int, int], int] = {}
        self._revisits: dict[tuple[int, int], int] = {}

    def finished(self) -> list[tuple[int, int]]:
        return sorted(self._slots)

    def slots(self) -> Iterator[Solved]:
        return (self._load(self._slots[at]) for at in self.finished())

    def result(self, slot: int, polarisation: int) -> SlotResult:
        solved: Solved = self._load(self._slots[slot, polarisation])
        return solved.result

    def revisit(self, slot: int, polarisation: int) -> Revisit | None:
        offset = self._revisits.get((slot, polarisation))
        return None if offset is None else self._load(offset)

    def add(self, solved: Solved, ledger: Ledger) -> None:
        self._slots[solved.slot, solved.polarisation] = self._store(solved)

    def add_revisit(self, slot: int, polarisation: int, revisit: Revisit, ledger: Ledger) -> None:
        self._revisits[slot, polarisation] = self._store(revisit)

    def _store(self, value: object) -> int:
        try:
            offset = self._file.seek(0, os.SEEK_END)
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"{self._folder}: cannot hold the slots to combine ({error.strerror}). --combine "
                "needs room for the solution twice. Free some space."
            ) from error
        return offset

    def _load(self, offset: int) -> Any:
        self._file.seek(offset)
        return pickle.load(self._file)
