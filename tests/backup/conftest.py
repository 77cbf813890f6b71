import io

import pytest

from support.data import LARGE, content


@pytest.fixture
def dest(tmp_path):
    return tmp_path / "backup"


@pytest.fixture
def fill(configure):
    """Stores files of every sort on a server."""

    def fill(server):
        files = {
            ".gitignore": b"*\n",
            ".netfsignore": b"*\n",
            "a/.netfs/catalog.db": b"a copy of some state",
            "empty": b"",
            "large": content(LARGE),
            "middling": content(70_000),
            "twin": content(70_000),
            "語/\n": b"odd",
        }
        with configure(server).connect() as conn:
            for name, data in files.items():
                conn.upload(name, io.BytesIO(data))
            how = {"content_type": "text/x", "options": {"k": "é"}, "executable": True}
            conn.upload("typed", io.BytesIO(b"#!"), **how)
        return conn

    return fill
