"""A running job's inputs and finished slots, kept in the store so that it can resume."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from importlib.metadata import version

from paracal_api.v1 import inputs_pb2
from paracal_center.job.spec import Journal, Ledger
from paracal_center.service.slot_bytes import decode_slot, encode_slot
from paracal_center.service.store import Store
from paracal_common.model.listing import Listing
from paracal_common.solution.slot_result import SlotResult
from paracal_common.wire.convert import decode, encode

_RELEASE = version("paracal")


class StoredJournal(Journal):
    def __init__(self, store: Store, job_id: str) -> None:
        self._store, self._job_id = store, job_id

    def load(self) -> tuple[list[Listing], Ledger] | None:
        rows, job_id = self._store.rows, self._job_id
        # After an upgrade the job starts again, so that one release makes the whole solution.
        rows("DELETE FROM runs WHERE job_id = ? AND release != ?", job_id, _RELEASE)
        ledgers = rows("SELECT ledger FROM runs WHERE job_id = ?", job_id)
        if not ledgers:
            return None
        listings = rows("SELECT listing FROM listings WHERE job_id = ? ORDER BY place", job_id)
        inputs = [decode(inputs_pb2.Listing.FromString(data), Listing) for (data,) in listings]
        return inputs, Ledger(**json.loads(ledgers[0][0]))

    def slots(self) -> Iterator[tuple[int, int, SlotResult]]:
        rows = self._store.rows
        for row, slot, polarisation in rows(
            "SELECT rowid, slot, polarisation FROM slots WHERE job_id = ?", self._job_id
        ):
            for (result,) in rows("SELECT result FROM slots WHERE rowid = ?", row):
                yield slot, polarisation, decode_slot(result)

    def begin(self, inputs: Sequence[Listing], ledger: Ledger) -> None:
        listings = [
            (self._job_id, place, encode(listing, inputs_pb2.Listing()).SerializeToString())
            for place, listing in enumerate(inputs)
        ]
        with self._store.transaction() as db:
            db.execute(
                "INSERT INTO runs VALUES (?, ?, ?)",
                (self._job_id, _RELEASE, json.dumps(asdict(ledger))),
            )
            db.executemany("INSERT INTO listings VALUES (?, ?, ?)", listings)

    def add(self, slot: int, polarisation: int, result: SlotResult, ledger: Ledger) -> None:
        row = (self._job_id, slot, polarisation, encode_slot(result))
        with self._store.transaction() as db:
            db.execute("INSERT INTO slots VALUES (?, ?, ?, ?)", row)
            db.execute(
                "UPDATE runs SET ledger = ? WHERE job_id = ?",
                (json.dumps(asdict(ledger)), self._job_id),
            )
        self._store.forgive_starts(self._job_id)
