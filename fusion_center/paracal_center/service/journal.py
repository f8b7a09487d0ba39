"""A job's inputs and finished slots, kept until it succeeds so that it can resume or be retried.

They are plain files, since removing a file needs no room on a full disk. Each is a line of JSON
that holds the ledger as it then stood, followed by the inputs, one slot or one revisit of it.
"""

import hashlib
import json
import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from importlib.metadata import version
from itertools import product
from pathlib import Path

from google.protobuf.message import DecodeError

from paracal_api.v1 import inputs_pb2
from paracal_center.job.spec import Journal, Ledger, Solved
from paracal_center.service.disk import LEAST_FREE_BYTES, Disk
from paracal_center.service.slot_bytes import (
    decode_revisit,
    decode_slot,
    encode_revisit,
    encode_slot,
)
from paracal_center.stages.revisit import Revisit
from paracal_common.errors import ParacalError, RunError
from paracal_common.model.listing import Listing
from paracal_common.solution.slot_result import FittedSources, SkyImages, SlotResult
from paracal_common.system.atomic import atomic_output
from paracal_common.wire.convert import decode, encode

logger = logging.getLogger(__name__)

_DAMAGE = (OSError, ValueError, LookupError, TypeError, DecodeError, ParacalError)
_REVISIT = ".revisit"


def _maker() -> str:
    """Names this release and the shape of what it keeps, which may differ between its builds."""
    kept = (Ledger, Listing, SlotResult, FittedSources, SkyImages, Revisit)
    names = [field.name for kind in kept for field in fields(kind)]
    shape = repr(names).encode() + inputs_pb2.DESCRIPTOR.serialized_pb
    return f"{version('paracal')}+{hashlib.sha256(shape).hexdigest()[:12]}"


_MAKER = _maker()


class StoredJournal(Journal):
    """One thread writes it. Others may read it meanwhile, each through an object of its own."""

    def __init__(self, folder: Path, disk: Disk) -> None:
        self._folder, self._disk = folder, disk
        self._inputs = folder / "inputs"
        self._slot_bytes = 0

    def load(self) -> tuple[list[Listing], Ledger] | None:
        """None also after an upgrade: the job starts again, so that one release solves it all."""
        try:
            with self._inputs.open("rb") as file:
                header = json.loads(file.readline())
                if header["maker"] != _MAKER:
                    return None
                messages = [inputs_pb2.Listing.FromString(file.read(n)) for n in header["sizes"]]
            inputs = [decode(message, Listing) for message in messages]
            ledger = Ledger(**header["ledger"])
        except _DAMAGE:
            return None
        # The ledger only gathers, so the one with the most time on it is the latest.
        for at, suffix in product(self.finished(), (".slot", _REVISIT)):
            with suppress(*_DAMAGE), self._path(*at).with_suffix(suffix).open("rb") as file:
                later = Ledger(**json.loads(file.readline())["ledger"])
                ledger = max(later, ledger, key=lambda each: each.solve_seconds)
        return inputs, ledger

    def finished(self) -> list[tuple[int, int]]:
        try:
            names = [path.stem.split("-") for path in self._folder.glob("[0-9]*-[0-9].slot")]
        except OSError:  # removed meanwhile
            return []
        return sorted((int(slot), int(polarisation)) for slot, polarisation in names)

    def slots(self) -> Iterator[Solved]:
        """A slot that is damaged is removed, so that a retry solves it again."""
        for at in self.finished():
            path = self._path(*at)
            try:
                result = decode_slot(path.read_bytes().partition(b"\n")[2])
            except OSError as error:
                logger.warning("%s: cannot be read (%s)", path, error.strerror)
            except RunError as error:
                logger.warning("%s: %s", path, error)
                with suppress(OSError):
                    path.unlink()
            else:
                yield Solved(*at, result)

    def result(self, slot: int, polarisation: int) -> SlotResult:
        try:
            return decode_slot(self._path(slot, polarisation).read_bytes().partition(b"\n")[2])
        except OSError as error:
            raise RunError(
                f"Time slot {slot} cannot be read from the center's state folder "
                f"({error.strerror}). `paracal jobs retry` solves it again."
            ) from error

    def revisit(self, slot: int, polarisation: int) -> Revisit | None:
        """One that is damaged counts as missing, so that a retry measures it again."""
        path = self._path(slot, polarisation).with_suffix(_REVISIT)
        with suppress(OSError, RunError):
            return decode_revisit(path.read_bytes().partition(b"\n")[2])
        return None

    def add_revisit(self, slot: int, polarisation: int, revisit: Revisit, ledger: Ledger) -> None:
        path = self._path(slot, polarisation).with_suffix(_REVISIT)
        _write(path, ledger, [encode_revisit(revisit)])
        self._check_room()

    def begin(self, inputs: Sequence[Listing], ledger: Ledger) -> None:
        self.discard()
        parts = [encode(listing, inputs_pb2.Listing()).SerializeToString() for listing in inputs]
        with suppress(OSError):  # the write below says what is wrong
            self._folder.mkdir(parents=True)
        _write(self._inputs, ledger, parts, maker=_MAKER, sizes=list(map(len, parts)))

    def add(self, solved: Solved, ledger: Ledger) -> None:
        data = encode_slot(solved.result)
        _write(self._path(solved.slot, solved.polarisation), ledger, [data])
        self._slot_bytes += len(data)
        self._check_room()

    def resume(self) -> None:
        """Call this before adding to what an earlier run may have left."""
        if self.load() is None:
            self.discard()
        self._slot_bytes = sum(self._path(*at).stat().st_size for at in self.finished())
        self._check_room()

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        self._slot_bytes = 0

    def _check_room(self) -> None:
        """The solution will be as large as the slots. A job that stops once that no longer fits
        could not have succeeded anyway, and leaves half of the room to other jobs."""
        free, needed = self._disk.free_bytes(), self._slot_bytes + LEAST_FREE_BYTES
        if free < needed:
            raise RunError(
                f"The center's state disk is too full for this job: the solution of its finished "
                f"slots needs {needed / 1e6:.1f} MB, and the free space is {free / 1e6:.1f} MB. "
                "Delete other jobs or enlarge the disk, and then use `paracal jobs retry`."
            )

    def _path(self, slot: int, polarisation: int) -> Path:
        return self._folder / f"{slot}-{polarisation}.slot"


def _write(path: Path, ledger: Ledger, parts: Sequence[bytes], **header: object) -> None:
    line = json.dumps({"ledger": asdict(ledger), **header}).encode() + b"\n"
    with atomic_output(path) as scratch, scratch.open("wb") as file:
        file.writelines([line, *parts])
