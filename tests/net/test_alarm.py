import socket

import pytest
import trio

from netfs.net import alarm


@pytest.fixture
def pair(closing):
    return lambda: [closing(end) for end in socket.socketpair()]


async def test_each_wait_ends_at_its_own_time(pair, autojump_clock):
    ended = {}

    async def wait(start, seconds):
        await trio.sleep(start)
        assert not await alarm.wait_readable(pair()[0], seconds)
        ended[start + seconds] = trio.current_time()

    async with trio.open_nursery() as nursery:
        for times in [(0, 60), (1, 2), (2, 30), (2, 1.001), (70, 1)]:
            nursery.start_soon(wait, *times)
    assert len(ended) == 5
    assert all(due <= when <= due + 0.05 for due, when in ended.items())


async def test_a_wait_that_ended_does_not_cut_the_next_short(pair, autojump_clock):
    ours, theirs = pair()
    with trio.move_on_after(1):
        await alarm.wait_readable(ours, 2)
    theirs.send(b"1")
    assert await alarm.wait_readable(ours, 3)
    ours.recv(1)
    assert not await alarm.wait_readable(ours, 10)
    assert trio.current_time() == pytest.approx(11)
    theirs.send(b"2")
    assert await alarm.wait_readable(ours, 1)
