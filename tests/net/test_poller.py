import socket

import pytest
import trio
import trio.testing

from netfs.net import poller


@pytest.fixture
def pair(closing):
    return [closing(sock) for sock in socket.socketpair()]


async def test_it_calls_back_until_told_to_stop(pair, mock_clock):
    ours, theirs = pair
    seen = []
    theirs.send(b"ab.c")
    await poller.watch(ours, lambda: seen.append(ours.recv(1)) or seen[-1] != b".")
    assert (seen, ours.recv(1)) == ([b"a", b"b", b"."], b"c")


async def test_a_lull_gives_the_socket_back(pair, autojump_clock):
    await poller.watch(pair[0], pytest.fail)
    assert poller.LULL <= trio.current_time() <= 2 * poller.LULL


async def test_an_error_is_raised_in_the_task_that_waits(pair, mock_clock):
    pair[1].send(b"a")
    with pytest.raises(ZeroDivisionError):
        await poller.watch(pair[0], lambda: 1 / 0)


async def test_a_descriptor_can_be_reused_after_a_cancellation(closing, mock_clock):
    old, peer = socket.socketpair()
    number = old.fileno()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(poller.watch, old, pytest.fail)
        await trio.testing.wait_all_tasks_blocked()
        nursery.cancel_scope.cancel()
    old.close()
    peer.close()
    new, peer = map(closing, socket.socketpair())
    assert new.fileno() == number
    seen = []
    peer.send(b"a")
    await poller.watch(new, lambda: seen.append(new.recv(1)))
    assert seen == [b"a"]
