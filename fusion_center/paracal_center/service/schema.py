"""The tables and settings of the job store's SQLite database."""

VERSION = 2

# Requests and jobs are protobuf messages.
CREATE = f"""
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
PRAGMA user_version = {VERSION};
COMMIT;
"""

# Schema 1 also held the slots of running jobs, which start again after an upgrade. On an upgraded
# database this changes nothing, and so serves as a proof that it can be written.
UPGRADE = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
DROP TABLE IF EXISTS slots;
DROP TABLE IF EXISTS listings;
DROP TABLE IF EXISTS runs;
PRAGMA user_version = {VERSION};
COMMIT;
"""

# Deleting must need next to no room. So freed pages are not overwritten, as Debian's SQLite would,
# and the log is emptied at each commit, after which its space is used again.
SETTINGS = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
PRAGMA foreign_keys = ON;
PRAGMA secure_delete = OFF;
PRAGMA wal_autocheckpoint = 1;
PRAGMA journal_size_limit = 262144;
BEGIN IMMEDIATE;
COMMIT;
"""
