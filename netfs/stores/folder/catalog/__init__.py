"""The catalog: each name's digest, stamp and attributes, in SQLite and in memory."""
