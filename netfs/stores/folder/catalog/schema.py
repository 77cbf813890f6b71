"""The catalog's tables. To change one takes a new format number and a migration."""

SCHEMA = """
CREATE TABLE store (
    id TEXT NOT NULL,
    files INTEGER NOT NULL,         -- totals, kept by the triggers below
    bytes INTEGER NOT NULL,
    replica INTEGER NOT NULL,       -- a proxy has used it
    ceiling TEXT NOT NULL           -- above every stamp promised to a proxy
);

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
CREATE INDEX files_by_stamp ON files (stamp);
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

-- The names that a commit wrote and that have been written again since, for as long
-- as any name still has its stamp. With those, they are the commit's members.
CREATE TABLE superseded (
    stamp TEXT NOT NULL,
    name TEXT NOT NULL,
    PRIMARY KEY (stamp, name)
) WITHOUT ROWID;
CREATE TRIGGER supersede AFTER UPDATE OF stamp ON files
WHEN new.stamp != old.stamp AND old.stamp >= '1' AND length(old.stamp) = 33 BEGIN
    INSERT OR IGNORE INTO superseded SELECT old.stamp, old.name
    WHERE EXISTS (SELECT 1 FROM files WHERE stamp = old.stamp);
    DELETE FROM superseded WHERE stamp = (
        SELECT old.stamp WHERE NOT EXISTS (SELECT 1 FROM files WHERE stamp = old.stamp)
    );
END;

-- How far this store has followed the change feeds of others.
CREATE TABLE cursors (
    seq INTEGER PRIMARY KEY,
    source TEXT NOT NULL UNIQUE,
    cursor TEXT NOT NULL
);

-- Committed changes to the folder that could not be carried out yet.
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

#: Created at start-up if they are missing, so they need no format of their own.
ADDITIONS = """
-- The files of the pool that are synced and verified, as they looked then.
CREATE TABLE IF NOT EXISTS pool (
    sha512 BLOB NOT NULL,
    executable INTEGER NOT NULL,
    size INTEGER NOT NULL,
    disk_mtime_ns INTEGER NOT NULL,
    PRIMARY KEY (sha512, executable)
) WITHOUT ROWID;

-- Who has stashed which content, and so may link it.
CREATE TABLE IF NOT EXISTS senders (
    sha512 BLOB NOT NULL,
    sender TEXT NOT NULL,
    PRIMARY KEY (sha512, sender)
) WITHOUT ROWID;

-- The start of a digest is enough to find it, and keeps the index small.
CREATE INDEX IF NOT EXISTS files_by_digest ON files (substr(sha512, 1, 8))
WHERE sha512 IS NOT NULL;
"""


#: What format 2 adds to the tables above, which are format 1's. A release that knows
#: only those can still use the catalog, once the log is empty.
FORMAT_2 = [
    # Of a file that was checked against its digest as it arrived; else NULL.
    "ALTER TABLE files ADD COLUMN crc32 INTEGER",
    # Of the row's other columns.
    "ALTER TABLE files ADD COLUMN checksum INTEGER",
    # A second copy of the names, for SQLite's integrity check to compare them with.
    "CREATE INDEX superseded_by_name ON superseded (name)",
    """CREATE TABLE state (
    log BLOB NOT NULL,              -- these three: the last append to the commit log
    number INTEGER NOT NULL,        -- whose commits are all in this catalog
    checksum INTEGER NOT NULL,
    stopped INTEGER NOT NULL,       -- the server stopped, and left nothing in the log
    home TEXT NOT NULL,             -- tells this folder from a copy of it
    settled INTEGER NOT NULL,       -- up to this change, all backends have all commits
    standing TEXT NOT NULL,         -- among a proxy's backends; see netfs.core.votes
    generation INTEGER NOT NULL,    -- rises whenever it has fallen behind
    minority INTEGER NOT NULL,      -- its proxies commit without a majority
    written_ns INTEGER NOT NULL,    -- rises with each transaction
    seal INTEGER NOT NULL           -- a checksum of the schema and the small tables
)""",
    "INSERT INTO state VALUES (x'', 0, 0, 0, '', 0, 'new', 0, 0, 0, 0)",
    # How far the other backends are known to have got.
    "CREATE TABLE marks (seq INTEGER PRIMARY KEY, store TEXT UNIQUE, mark TEXT)",
    # Commits that are durable but not decided, encoded as in the log.
    "CREATE TABLE accepted (key TEXT PRIMARY KEY, data BLOB, checksum INTEGER)",
    # Promises and votes about commits whose own proxy did not finish them.
    """CREATE TABLE ballots (
    seq INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    value TEXT NOT NULL,
    ballot INTEGER NOT NULL,
    promised INTEGER NOT NULL,
    stamp TEXT NOT NULL,
    names TEXT,                     -- JSON: those that it holds without their content
    checksum INTEGER NOT NULL
)""",
    # Versions that were replaced here, and that another backend may still have. One
    # that no backend has replaced in this way is the loser of a split.
    """CREATE TABLE replaced (
    name TEXT, stamp TEXT, change INTEGER, PRIMARY KEY (name, stamp)
) WITHOUT ROWID""",
    """CREATE TRIGGER note_replaced AFTER UPDATE OF stamp ON files
WHEN new.stamp != old.stamp AND old.sha512 IS NOT NULL
AND (SELECT minority AND new.change > settled FROM state) BEGIN
    INSERT OR IGNORE INTO replaced VALUES (old.name, old.stamp, new.change);
END""",
    # Only a backend that lacks a commit needs to know what it wrote.
    "DROP TRIGGER supersede",
    """CREATE TRIGGER supersede AFTER UPDATE OF stamp ON files
WHEN new.stamp != old.stamp AND old.stamp >= '1' AND length(old.stamp) = 33
AND (SELECT replica FROM store) BEGIN
    INSERT OR IGNORE INTO superseded SELECT old.stamp, old.name
    WHERE old.change > (SELECT settled FROM state)
    AND EXISTS (SELECT 1 FROM files WHERE stamp = old.stamp);
    DELETE FROM superseded WHERE stamp = (
        SELECT old.stamp WHERE NOT EXISTS (SELECT 1 FROM files WHERE stamp = old.stamp)
    );
END""",
]

#: What the seal covers. Rows of ``files``, ``commits`` and ``ballots`` have their own
#: checksums, and those of the pool only save work.
SEALED = [
    "SELECT type, name, tbl_name, rootpage, sql FROM sqlite_master",
    "SELECT log, number, checksum, stopped, home, settled, written_ns FROM state",
    "SELECT standing, generation, minority FROM state",
    "SELECT * FROM marks",
    "SELECT key, checksum FROM accepted",
    "SELECT * FROM store",
    "SELECT * FROM cursors",
    "SELECT * FROM epochs",
    "SELECT id, name, change, time_ns, staged, length(body) FROM journal",
]
