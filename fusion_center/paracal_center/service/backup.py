"""A running center's state as a tar archive, which unpacks to a state folder."""

import os
import sqlite3
import tarfile
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from paracal_api.v1.center_pb2 import JobState
from paracal_center.service.store import DATABASE, Store, StoreError
from paracal_common.wire.chunks import CHUNK_BYTES

_MARK = b"This archive is a backup of a paracal center. Unpack it into an empty state folder.\n"


def backup_parts(store: Store) -> Iterator[bytes]:
    """Yield the archive in parts. It needs no room on the state disk, and no job waits for it.

    Jobs are as they stood at the start. One that succeeds meanwhile may lack some of its slots,
    which a restored center solves again. One that is deleted meanwhile may be left out.
    """
    yield from _entry("paracal-backup", _MARK)
    with closing(sqlite3.connect(":memory:", check_same_thread=False)) as snapshot:
        store.copy_database(snapshot)
        snapshot.execute("PRAGMA foreign_keys = ON")
        for job_id, state in snapshot.execute("SELECT job_id, state FROM jobs").fetchall():
            if state != JobState.JOB_STATE_SUCCEEDED:
                for path in store.journal_files(job_id):
                    yield from _file(store.folder, path)
                continue
            found = yield from _file(store.folder, store.solution_path(job_id))
            if not found and store.job(job_id) is None:
                with snapshot:
                    snapshot.execute("DELETE FROM jobs WHERE job_id = ?", [job_id])
        # It comes last, so an archive that is cut off cannot pass for a center's whole state.
        yield from _entry(DATABASE, snapshot.serialize())
    yield bytes(2 * tarfile.BLOCKSIZE)


def _header(name: str, size: int) -> bytes:
    entry = tarfile.TarInfo(name)
    entry.size, entry.mtime, entry.uid, entry.gid = size, int(time.time()), os.getuid(), os.getgid()
    return entry.tobuf(tarfile.GNU_FORMAT)


def _padding(size: int) -> bytes:
    return bytes(-size % tarfile.BLOCKSIZE)


def _entry(name: str, content: bytes) -> Iterator[bytes]:
    yield _header(name, len(content))
    for start in range(0, len(content), CHUNK_BYTES):
        yield content[start : start + CHUNK_BYTES]
    yield _padding(len(content))


def _file(folder: Path, path: Path) -> Generator[bytes, None, bool]:
    """Return whether it was there. State files never change, and an open one outlives its name."""
    name = path.relative_to(folder).as_posix()
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            yield _header(name, size)
            while data := file.read(CHUNK_BYTES):
                yield data
            yield _padding(size)
    except FileNotFoundError:
        return False
    except OSError as error:
        raise StoreError(f"{name} cannot be read ({error.strerror}). Check the disk.") from None
    return True
