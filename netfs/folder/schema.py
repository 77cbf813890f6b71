"""The catalog's tables. A change here needs a new format number and a migration."""

SCHEMA = """
CREATE TABLE store (
    id TEXT NOT NULL,
    files INTEGER NOT NULL,         -- totals, kept by the triggers below
    bytes INTEGER NOT NULL
);
INSERT INTO store VALUES (lower(hex(randomblob(16))), 0, 0);

-- One row for each name ever used.
CREATE TABLE files (
    name TEXT PRIMARY KEY,
    size INTEGER NOT NULL,
    sha512 BLOB,                    -- NULL in a tombstone
    mtime_ns INTEGER NOT NULL,
    stamp TEXT NOT NULL,
    content_type TEXT,
    options TEXT,                   -- a JSON object
    executable INTEGER NOT NULL,
    damage TEXT,
    change INTEGER NOT NULL,        -- shared by the rows of one commit
    disk_mtime_ns INTEGER NOT NULL  -- the file's own, to notice hand edits
) WITHOUT ROWID;
CREATE INDEX files_by_change ON files (change);
CREATE INDEX live_files ON files (name) WHERE sha512 IS NOT NULL;
CREATE INDEX damaged_files ON files (name) WHERE damage IS NOT NULL;

CREATE TRIGGER count_insert AFTER INSERT ON files BEGIN
    UPDATE store SET files = files + (new.sha512 IS NOT NULL),
                     bytes = bytes + new.size;
END;
CREATE TRIGGER count_update AFTER UPDATE ON files BEGIN
    UPDATE store SET files = files + (new.sha512 IS NOT NULL)
                                   - (old.sha512 IS NOT NULL),
                     bytes = bytes + new.size - old.size;
END;

-- Committed changes to the folder that may not have reached the disk yet.
-- A record is in force while its change is that of its name's row.
CREATE TABLE journal (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    change INTEGER NOT NULL,
    time_ns INTEGER NOT NULL,
    staged TEXT,                    -- a file in staging; NULL for a delete
    body BLOB                       -- its content, unless that file was synced
);

-- Recent commit ids, for clients that lost the reply.
CREATE TABLE commits (
    seq INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    time_ns INTEGER NOT NULL,
    stamp TEXT NOT NULL
);

-- Recent server starts, to tell a cursor of another history from ours.
CREATE TABLE epochs (
    seq INTEGER PRIMARY KEY,
    id TEXT NOT NULL,
    after_change INTEGER NOT NULL
);
"""
