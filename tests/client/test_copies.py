"""``move`` and ``copy``, on every kind of server."""

import pytest

import netfs
from support.data import LARGE, content, digest
from support.kinds import KINDS


@pytest.fixture(params=KINDS)
def server(request, start_server):
    return start_server(kind=request.param)


def everything(conn):
    return {file.name: conn.read(file.name) for file in conn.list()}


def test_they_are_part_of_the_transaction_and_send_no_content(relay, configure, other):
    data, passed = content(LARGE), []
    with other:
        other.upload("tmp/a", data, content_type="a/b", options={"k": "v"})
    before = other.stat("tmp/a")
    relay.up = relay.down = lambda piece: passed.append(len(piece)) or piece
    conn = configure(relay).connect()
    for end in conn.rollback, conn.commit:
        conn.move("tmp/a", "final/a")
        conn.copy("final/a", "backup/a")
        assert [file.name for file in other.list()] == ["tmp/a"]
        end()
    assert sum(passed) < 10_000
    assert everything(other) == {"backup/a": data, "final/a": data}
    assert other.stat("final/a").mtime == before.mtime
    copied = other.stat("backup/a")
    assert (copied.content_type, copied.options) == ("a/b", {"k": "v"})


def test_a_refused_move_changes_nothing(conn, other):
    with conn:
        conn.upload("a", b"1")
        conn.upload("b", b"2")
    other.upload("held", b"3")
    for error, names, conditions in [
        (netfs.NotFound, ("none", "c"), {}),
        (netfs.Locked, ("a", "held"), {}),
        (netfs.NameClash, ("a", "b/c"), {}),
        (netfs.ConditionFailed, ("a", "b"), {"if_absent": True}),
        (netfs.ConditionFailed, ("a", "b"), {"if_digest": digest(b"1")}),
        (netfs.ConditionFailed, ("a", "c"), {"source_digest": digest(b"2")}),
    ]:
        with pytest.raises(error):
            conn.move(*names, **conditions)
    other.rollback()
    conn.commit()
    assert everything(other) == {"a": b"1", "b": b"2"}


def test_two_files_can_swap_names(conn, other):
    with conn:
        conn.upload("a", b"1")
    with conn:
        conn.upload("b", b"2")
        for source, target in ("a", "t"), ("b", "a"), ("t", "b"):
            conn.move(source, target)
    assert everything(other) == {"a": b"2", "b": b"1"}
