"""The center's state folder: jobs in SQLite, and files for their slots and solutions."""

import logging
import os
import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from operator import methodcaller
from pathlib import Path
from typing import Any

from paracal_api.v1.center_pb2 import Job, JobState, SubmitJobRequest
from paracal_center.service import schema
from paracal_center.service.disk import Disk
from paracal_center.service.journal import StoredJournal
from paracal_common.errors import InputError, RunError
from paracal_common.system.atomic import atomic_output

logger = logging.getLogger(__name__)

DATABASE = "jobs.sqlite"
ACTIVE = (JobState.JOB_STATE_QUEUED, JobState.JOB_STATE_RUNNING)

_PAGES_AT_ONCE = 128
"""Pages given back to the disk in one commit. Moving them takes a quarter of the reserve."""


class StoreError(RunError):
    """The state folder could not be read or written."""


class Store:
    """Any thread may use it. Its lock on the database keeps a second center out."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.disk = folder, Disk(folder)
        self._solutions, self._journals = folder / "solutions", folder / "slots"
        self._lock = threading.Lock()
        self._needs_proof = False
        """Whether the last word on the database is a write that failed."""
        try:
            self._solutions.mkdir(parents=True, exist_ok=True)
            self._db = self._connect()
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"{folder}: cannot hold the state ({cause}). Check --state.") from None
        try:
            self._prepare()
        except BaseException:
            self._db.close()
            raise

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self.folder / DATABASE, timeout=2, check_same_thread=False)

    def _prepare(self) -> None:
        with self._transaction() as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > schema.VERSION:
                raise InputError(
                    f"{self.folder}: has schema version {version}, and this paracal knows "
                    f"{schema.VERSION}. Upgrade paracal, or give another --state."
                )
            if version == 0:
                db.execute("PRAGMA auto_vacuum = INCREMENTAL")
            db.executescript(schema.SETTINGS)
            if version == 0:
                db.executescript(schema.CREATE)
        if version == 1:
            try:
                self._change(methodcaller("executescript", schema.UPGRADE))
            except StoreError as error:
                if getattr(error.__cause__, "sqlite_errorname", "") != "SQLITE_FULL":
                    raise
                self._rebuild()
        self._shrink()
        # What a killed center was writing, or was about to remove.
        for path in [*self._solutions.glob(".paracal-*"), *self._journals.glob("*/.paracal-*")]:
            path.unlink()
        for journal in self._journals.glob("*"):
            if (job := self.job(journal.name)) and job.HasField("result"):
                shutil.rmtree(journal, ignore_errors=True)

    def _rebuild(self) -> None:
        """Upgrade a database of schema 1 whose slots have left no room even to delete them.

        The jobs are copied to another disk, and then take the old database's place.
        """
        path, copy = self.folder / DATABASE, Path(tempfile.mkdtemp(prefix="paracal-"), DATABASE)
        with self._transaction() as db, closing(sqlite3.connect(copy)) as new, new:
            new.executescript(f"PRAGMA auto_vacuum = INCREMENTAL; {schema.CREATE}")
            new.executemany(
                "INSERT INTO jobs VALUES (?, ?, ?, ?, ?, ?)", db.execute("SELECT * FROM jobs")
            )
            new.executemany(
                "INSERT INTO requests VALUES (?, ?)", db.execute("SELECT * FROM requests")
            )
        logger.warning("rebuilding %s on a full disk; if this is cut short, use %s", path, copy)
        self._db.close()
        path.with_name(f"{DATABASE}-wal").unlink(missing_ok=True)
        path.write_bytes(b"unfinished")  # an empty file would pass for a store with no jobs
        with atomic_output(path) as scratch:
            shutil.copyfile(copy, scratch)
        shutil.rmtree(copy.parent)
        self._db = self._connect()
        self._prepare()

    def trouble(self) -> str | None:
        """Why no new job can be taken, if none can. First mend what can be mended."""
        try:
            if self._needs_proof:
                self._change(methodcaller("executescript", schema.UPGRADE))
                self._needs_proof = False
                self._shrink()
        except StoreError as error:
            return str(error)
        if self.disk.has_room():
            return None
        return (
            f"The disk of the center's state folder {self.folder} has no free space. Delete jobs "
            "with `paracal jobs delete`, or enlarge it."
        )

    def _shrink(self) -> None:
        """Give the database's unused pages back to the disk, as far as there is room to."""
        with suppress(StoreError):
            (free,) = self._rows("PRAGMA freelist_count")[0]
            for _ in range(0, free, _PAGES_AT_ONCE):
                step = f"PRAGMA incremental_vacuum({_PAGES_AT_ONCE})"
                self._change(methodcaller("executescript", step))

    def copy_database(self, target: sqlite3.Connection) -> None:
        with self._transaction() as db:
            db.backup(target)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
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
                f"The center's state folder {self.folder} cannot be used ({error}). {advice}"
            ) from error

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._transaction() as db:
            return db.execute(query, values).fetchall()

    def _write(self, statement: str, *values: Any) -> None:
        self._change(lambda db: db.execute(statement, values))

    def _change(self, change: Callable[[sqlite3.Connection], object]) -> None:
        """Make a change that must get through even on a full disk, by spending the reserve."""
        with suppress(StoreError), self._transaction() as db:
            change(db)
            db.commit()
            return
        self.disk.spend_reserve()
        try:
            with self._transaction() as db:
                change(db)
        except StoreError:
            self._needs_proof = True
            raise

    def insert(self, job: Job, request: SubmitJobRequest) -> None:
        if trouble := self.trouble():
            raise StoreError(trouble)
        with self._transaction() as db:
            db.execute(
                "INSERT INTO jobs (job_id, request_id, state, job) VALUES (?, ?, ?, ?)",
                (job.job_id, job.request_id or None, job.state, job.SerializeToString()),
            )
            db.execute(
                "INSERT INTO requests VALUES (?, ?)", (job.job_id, request.SerializeToString())
            )

    def update(self, job: Job) -> None:
        self._write(
            "UPDATE jobs SET state = ?, job = ? WHERE job_id = ?",
            *(job.state, job.SerializeToString(), job.job_id),
        )

    def count_start(self, job_id: str) -> int:
        """The job's starts, with this one, since it last finished a slot or stopped cleanly."""
        self._write(
            "UPDATE jobs SET fruitless_starts = fruitless_starts + 1 WHERE job_id = ?", job_id
        )
        rows = self._rows("SELECT fruitless_starts FROM jobs WHERE job_id = ?", job_id)
        return rows[0][0] if rows else 0

    def forgive_starts(self, job_id: str) -> None:
        self._write(
            "UPDATE jobs SET fruitless_starts = 0 WHERE job_id = ? AND fruitless_starts > 0", job_id
        )

    def delete(self, job_id: str) -> None:
        # The files go first: on a full disk, that makes the room to record their going.
        self.discard_solution(job_id)
        self.journal(job_id).discard()
        self._write("DELETE FROM jobs WHERE job_id = ?", job_id)
        self._shrink()

    def job_ids(self) -> list[str]:
        return [job_id for (job_id,) in self._rows("SELECT job_id FROM jobs ORDER BY number")]

    def job(self, job_id: str) -> Job | None:
        rows = self._rows("SELECT job FROM jobs WHERE job_id = ?", job_id)
        return Job.FromString(rows[0][0]) if rows else None

    def job_id_of(self, request_id: str) -> str | None:
        rows = self._rows("SELECT job_id FROM jobs WHERE request_id = ?", request_id)
        return rows[0][0] if rows else None

    def request(self, job_id: str) -> SubmitJobRequest:
        rows = self._rows("SELECT request FROM requests WHERE job_id = ?", job_id)
        return SubmitJobRequest.FromString(rows[0][0] if rows else b"")

    def page(self, before: int, state: int, size: int) -> list[tuple[int, str]]:
        """Numbers and ids of the newest jobs numbered below `before`; state 0 is any."""
        return self._rows(
            "SELECT number, job_id FROM jobs WHERE number < ? AND ? IN (0, state) "
            "ORDER BY number DESC LIMIT ?",
            *(before, state, size),
        )

    def active_jobs(self) -> list[Job]:
        rows = self._rows("SELECT job FROM jobs WHERE state IN (?, ?) ORDER BY number", *ACTIVE)
        return [Job.FromString(job) for (job,) in rows]

    def journal(self, job_id: str) -> StoredJournal:
        return StoredJournal(self._journals / job_id, self.disk)

    def journal_files(self, job_id: str) -> list[Path]:
        try:
            return sorted((self._journals / job_id).glob("[!.]*"))
        except FileNotFoundError:  # removed meanwhile
            return []

    def secure_solutions(self) -> None:
        """See that the solutions' names outlast a power cut, before their slots are removed."""
        with suppress(OSError):  # not every file system can
            folder = os.open(self._solutions, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def solution_path(self, job_id: str) -> Path:
        return self._solutions / f"{job_id}.h5"

    def discard_solution(self, job_id: str) -> None:
        with suppress(OSError):
            self.solution_path(job_id).unlink()
