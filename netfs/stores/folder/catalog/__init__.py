"""The SQLite catalog: each name's digest, stamp and attributes."""
