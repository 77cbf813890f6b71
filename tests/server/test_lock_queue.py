"""``lock_timeout``, on every kind of server."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import netfs
from netfs.server.lock_queue import LockQueue
from support.data import eventually
from support.kinds import KINDS


@pytest.fixture(params=KINDS)
def server(request, start_server):
    return start_server(kind=request.param)


@pytest.fixture
def arrivals(monkeypatch):
    """Grows by one for each write that gets in line."""
    seen, join = [], LockQueue._join
    monkeypatch.setattr(LockQueue, "_join", lambda *a: seen.append(join(*a)))
    return seen


def test_waiters_are_served_in_order(server, conn, configure, arrivals):
    conf, order = configure(server, lock_timeout="60s"), []

    def write(number):
        with conf.connect() as waiter:
            waiter.upload("a", b"%d" % number)
            order.append(number)

    conn.upload("a", b"first")
    with ThreadPoolExecutor(5) as threads:
        for number in range(5):
            threads.submit(write, number)
            eventually(lambda number=number: len(arrivals) > number)
        conn.commit()
    assert (order, conn.read("a")) == ([0, 1, 2, 3, 4], b"4")


def test_a_wait_that_runs_out_keeps_the_transaction(conn, other):
    other.upload("a", b"1")
    with conn:
        conn.upload("b", b"2")
        with pytest.raises(netfs.Locked, match="still is after"):
            conn.delete("a", missing_ok=True, lock_timeout="50ms")
    assert other.read("b") == b"2"


def test_a_deadlock_fails_one_side(conn, other, arrivals):
    conn.upload("a", b"mine")
    other.upload("b", b"theirs")

    def go_on(side, name):
        try:
            with side:
                side.upload(name, b"second", lock_timeout=120)
        except netfs.Locked as error:
            return str(error)
        return None

    with ThreadPoolExecutor(2) as threads:
        (failure,) = filter(None, threads.map(go_on, (conn, other), "ba"))
    assert "deadlock" in failure
    assert conn.read("a") + conn.read("b") in (b"minesecond", b"secondtheirs")
