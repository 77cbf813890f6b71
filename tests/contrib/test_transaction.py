"""Files and SQLite rows in one transaction of the ``transaction`` package."""

import contextlib
import io
import sqlite3

import pytest
import sqlalchemy
import sqlalchemy.orm
import transaction
import zope.sqlalchemy
from sqlalchemy.exc import IntegrityError

import netfs
from support.data import files_in
from support.examples import examples, run_python

SCHEMA = """CREATE TABLE rows (
    name TEXT PRIMARY KEY, parent TEXT REFERENCES rows DEFERRABLE INITIALLY DEFERRED
)"""


class Base(sqlalchemy.orm.DeclarativeBase):
    pass


class Row(Base):
    __tablename__ = "rows"
    name = sqlalchemy.Column(sqlalchemy.Text, primary_key=True)
    parent = sqlalchemy.Column(sqlalchemy.Text)


class Bystander:
    """A third party that does `action` in one phase, before or after the others."""

    def __init__(self, tm, key, phase, action):
        self.sortKey = lambda: key
        for name in (
            "tpc_begin",
            "commit",
            "tpc_vote",
            "tpc_finish",
            "abort",
            "tpc_abort",
        ):
            setattr(self, name, lambda _, name=name: name == phase and action())
        tm.get().join(self)


def query(path, sql):
    with contextlib.closing(sqlite3.connect(path)) as db:
        return [row[0] for row in db.execute(sql)]


@pytest.fixture
def tm():
    manager = transaction.TransactionManager()
    yield manager
    manager.abort()


@pytest.fixture
def session(tm, tmp_path):
    query(tmp_path / "db", SCHEMA)
    engine = sqlalchemy.create_engine(f"sqlite:///{tmp_path}/db")
    sqlalchemy.event.listen(
        engine, "connect", lambda db, _: db.execute("PRAGMA foreign_keys = ON")
    )
    with sqlalchemy.orm.Session(engine) as session:
        zope.sqlalchemy.register(session, transaction_manager=tm)
        yield session
        tm.abort()
    engine.dispose()


@pytest.fixture
def stored(tmp_path, folder, server):
    def stored():
        assert server.status()["locks"] == 0
        return query(tmp_path / "db", "SELECT name FROM rows"), [*files_in(folder)]

    return stored


@pytest.fixture
def both(session, conn, tm):
    """A pending row and its file."""
    session.add(Row(name="a"))
    conn.put("a", io.BytesIO(b"1"), tm)


def test_the_example(server, folder, tmp_path):
    run_python(*examples("web.rst", "The transaction package", server), cwd=tmp_path)
    assert query(tmp_path / "app.db", "SELECT * FROM avatars") == [*files_in(folder)]
    assert files_in(folder) == {"avatars/42.txt": b"hello"}


def test_both_commit(both, tm, other, stored):
    assert not other.exists("a")
    tm.commit()
    assert stored() == (["a"], ["a"])


def test_an_abort_leaves_neither_and_gives_a_moved_file_back(
    both, tm, conn, tmp_path, stored
):
    (tmp_path / "upload").write_bytes(b"2")
    conn.put("b", tmp_path / "upload", tm)
    tm.abort()
    assert stored() == ([], [])
    assert (tmp_path / "upload").read_bytes() == b"2"


@pytest.mark.parametrize(
    "row", [{"name": "a"}, {"name": "b", "parent": "nobody"}], ids=["flush", "commit"]
)
@pytest.mark.filterwarnings("ignore:New instance")
def test_a_failing_database_takes_the_files_along(both, tm, session, stored, row):
    session.add(Row(**row))
    with pytest.raises(IntegrityError):
        tm.commit()
    assert stored() == ([], [])


@pytest.mark.parametrize("phase", ["tpc_begin", "commit", "tpc_vote"])
def test_a_server_lost_before_its_vote_takes_the_rows_along(
    both, tm, server, stored, phase
):
    Bystander(tm, "!", phase, server.restart)
    with pytest.raises(netfs.CommitFailed):
        tm.commit()
    assert stored() == ([], [])


def test_a_server_that_votes_no_takes_the_rows_along(both, tm, folder, stored):
    (folder / "a").symlink_to("nowhere")
    with pytest.raises(netfs.NameClash):
        tm.commit()
    assert stored() == ([], [])


@pytest.mark.parametrize("phase", ["tpc_begin", "commit", "tpc_vote"])
@pytest.mark.parametrize("key", ["!", "z"])
def test_a_third_party_that_fails_takes_both_along(both, tm, stored, phase, key):
    Bystander(tm, key, phase, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tm.commit()
    assert stored() == ([], [])


def test_a_server_lost_between_the_commits_is_reported(both, tm, server, stored):
    Bystander(tm, "!", "tpc_finish", server.restart)
    with pytest.raises(netfs.CommitFailed):
        tm.commit()
    assert stored() == (["a"], [])


def test_a_connection_goes_from_one_transaction_to_the_next(conn, tm, folder):
    for name in "abc":
        conn.put(name, io.BytesIO(b"1"), tm)
        conn.upload(name * 2, io.BytesIO(b"2"), tm)
        tm.abort() if name == "b" else tm.commit()
    assert sorted(files_in(folder)) == ["a", "aa", "c", "cc"]


def test_a_late_abort_does_not_touch_later_writes(conn, tm, folder):
    conn.put("a", io.BytesIO(b"1"), tm)
    Bystander(tm, "z", "tpc_vote", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tm.commit()
    conn.put("b", io.BytesIO(b"2"))
    tm.abort()
    conn.commit()
    assert files_in(folder) == {"b": b"2"}


def test_closing_and_with_blocks_leave_the_decision_to_the_manager(conn, tm, folder):
    with conn:
        conn.put("a", io.BytesIO(b"1"), tm)
    with pytest.raises(netfs.NotFound), conn:
        conn.delete("b")
    conn.close()
    assert files_in(folder) == {}
    tm.commit()
    assert files_in(folder) == {"a": b"1"}


def test_savepoints(conn, tm, folder):
    before_joining = tm.savepoint()
    conn.upload("dropped", io.BytesIO(b"1"), tm)
    before_joining.rollback()
    conn.upload("kept", io.BytesIO(b"2"), tm)
    no_writes_since = tm.savepoint()
    conn.get("kept")
    no_writes_since.rollback()
    tm.commit()
    conn.upload("a", io.BytesIO(b"3"), tm)
    between = tm.savepoint()
    conn.upload("b", io.BytesIO(b"4"), tm)
    with pytest.raises(netfs.Unsupported, match="savepoint"):
        between.rollback()
    tm.abort()
    assert files_in(folder) == {"kept": b"2"}


def test_two_transactions_cannot_share_a_connection(conn, tm, folder):
    conn.put("a", io.BytesIO(b"1"), tm)
    with pytest.raises(netfs.UploadFailed, match="another transaction"):
        conn.put("b", io.BytesIO(b"2"), transaction.TransactionManager())
    tm.commit()
    assert files_in(folder) == {"a": b"1"}


def test_a_ctx_without_a_manager_is_refused_before_anything_is_sent(conn, server):
    with pytest.raises(netfs.UploadFailed, match=r"transaction manager .* not dict"):
        conn.put("a", io.BytesIO(b"1"), {})
    assert server.status()["locks"] == 0
