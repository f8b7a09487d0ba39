"""The center's state folder: jobs and finished time slots in SQLite, and solution files."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from paracal_api.v1.center_pb2 import Job, JobState, SubmitJobRequest
from paracal_common.errors import InputError, RunError

SCHEMA_VERSION = 1
ACTIVE = (JobState.JOB_STATE_QUEUED, JobState.JOB_STATE_RUNNING)

# Requests, jobs and listings are protobuf messages; a ledger is JSON.
_SCHEMA = f"""
BEGIN;
CREATE TABLE jobs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    job_id TEXT NOT NULL UNIQUE,
    request_id TEXT UNIQUE,
    state INTEGER NOT NULL,
    fruitless_starts INTEGER NOT NULL DEFAULT 0,
    job BLOB NOT NULL
);
CREATE INDEX jobs_by_state ON jobs (state, number);
CREATE TABLE requests (
    job_id TEXT PRIMARY KEY REFERENCES jobs (job_id) ON DELETE CASCADE,
    request BLOB NOT NULL
);
CREATE TABLE runs (
    job_id TEXT PRIMARY KEY REFERENCES jobs (job_id) ON DELETE CASCADE,
    release TEXT NOT NULL,
    ledger TEXT NOT NULL
);
CREATE TABLE listings (
    job_id TEXT NOT NULL REFERENCES runs (job_id) ON DELETE CASCADE,
    place INTEGER NOT NULL,
    listing BLOB NOT NULL,
    PRIMARY KEY (job_id, place)
);
CREATE TABLE slots (
    job_id TEXT NOT NULL REFERENCES runs (job_id) ON DELETE CASCADE,
    slot INTEGER NOT NULL,
    polarisation INTEGER NOT NULL,
    result BLOB NOT NULL,
    PRIMARY KEY (job_id, slot, polarisation)
);
PRAGMA user_version = {SCHEMA_VERSION};
COMMIT;
"""


class StoreError(RunError):
    """The state folder could not be read or written."""


class Store:
    """Any thread may use it. Its lock on the database keeps a second center out."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._solutions = folder / "solutions"
        self._lock = threading.Lock()
        try:
            self._solutions.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(folder / "jobs.sqlite", timeout=2, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"{folder}: cannot hold the state ({cause}). Check --state.") from None
        try:
            self._prepare()
        except BaseException:
            self._db.close()
            raise

    def _prepare(self) -> None:
        with self.transaction() as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > SCHEMA_VERSION:
                raise InputError(
                    f"{self._folder}: has schema version {version}, and this paracal knows "
                    f"{SCHEMA_VERSION}. Upgrade paracal, or give another --state."
                )
            if version == 0:
                db.execute("PRAGMA auto_vacuum = FULL")
            db.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;"
                "PRAGMA journal_size_limit = 4194304; BEGIN IMMEDIATE; COMMIT;"
            )
            if version == 0:
                db.executescript(_SCHEMA)
        # What a killed center was writing.
        for path in self._solutions.glob(".paracal-*.part"):
            path.unlink()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._db:
                yield self._db
        except sqlite3.Error as error:
            advice = {
                "SQLITE_BUSY": "Another center uses it; give each its own --state.",
                "SQLITE_NOTADB": "Restore jobs.sqlite, or move it away.",
                "SQLITE_CORRUPT": "Restore jobs.sqlite, or move it away.",
            }.get(getattr(error, "sqlite_errorname", ""), "Check its disk and its free space.")
            raise StoreError(
                f"The center's state folder {self._folder} cannot be used ({error}). {advice}"
            ) from error

    def rows(self, query: str, *values: Any) -> list[Any]:
        with self.transaction() as db:
            return db.execute(query, values).fetchall()

    def insert(self, job: Job, request: SubmitJobRequest) -> None:
        with self.transaction() as db:
            db.execute(
                "INSERT INTO jobs (job_id, request_id, state, job) VALUES (?, ?, ?, ?)",
                (job.job_id, job.request_id or None, job.state, job.SerializeToString()),
            )
            db.execute(
                "INSERT INTO requests VALUES (?, ?)", (job.job_id, request.SerializeToString())
            )

    def update(self, job: Job) -> None:
        """Once a job has ended, what it needed to resume goes."""
        with self.transaction() as db:
            db.execute(
                "UPDATE jobs SET state = ?, job = ? WHERE job_id = ?",
                (job.state, job.SerializeToString(), job.job_id),
            )
            if job.state not in ACTIVE:
                db.execute("DELETE FROM runs WHERE job_id = ?", (job.job_id,))

    def count_start(self, job_id: str) -> int:
        """The job's starts, with this one, since it last finished a slot or stopped cleanly."""
        self.rows(
            "UPDATE jobs SET fruitless_starts = fruitless_starts + 1 WHERE job_id = ?", job_id
        )
        rows = self.rows("SELECT fruitless_starts FROM jobs WHERE job_id = ?", job_id)
        return rows[0][0] if rows else 0

    def forgive_starts(self, job_id: str) -> None:
        self.rows(
            "UPDATE jobs SET fruitless_starts = 0 WHERE job_id = ? AND fruitless_starts > 0", job_id
        )

    def delete(self, job_id: str) -> None:
        # The file goes first: on a full disk, that makes the room to record its going.
        self.discard_solution(job_id)
        self.rows("DELETE FROM jobs WHERE job_id = ?", job_id)

    def job(self, job_id: str) -> Job | None:
        rows = self.rows("SELECT job FROM jobs WHERE job_id = ?", job_id)
        return Job.FromString(rows[0][0]) if rows else None

    def job_id_of(self, request_id: str) -> str | None:
        rows = self.rows("SELECT job_id FROM jobs WHERE request_id = ?", request_id)
        return rows[0][0] if rows else None

    def request(self, job_id: str) -> SubmitJobRequest:
        rows = self.rows("SELECT request FROM requests WHERE job_id = ?", job_id)
        return SubmitJobRequest.FromString(rows[0][0] if rows else b"")

    def page(self, before: int, state: int, size: int) -> list[tuple[int, str]]:
        """Numbers and ids of the newest jobs numbered below `before`; state 0 is any."""
        return self.rows(
            "SELECT number, job_id FROM jobs WHERE number < ? AND ? IN (0, state) "
            "ORDER BY number DESC LIMIT ?",
            *(before, state, size),
        )

    def active_jobs(self) -> list[Job]:
        rows = self.rows("SELECT job FROM jobs WHERE state IN (?, ?) ORDER BY number", *ACTIVE)
        return [Job.FromString(job) for (job,) in rows]

    def solution_path(self, job_id: str) -> Path:
        return self._solutions / f"{job_id}.h5"

    def discard_solution(self, job_id: str) -> None:
        with suppress(OSError):
            self.solution_path(job_id).unlink()
