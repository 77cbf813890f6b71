"""Who waits for what, measured exactly on the simulation's mock clock."""

import contextlib
import random

import pytest
import trio

from netfs import errors
from netfs.stores.replicated.repair.pacing import Throttle
from support.data import digest
from support.simulation.network import Network
from support.simulation.nodes import (
    BACKEND_TIMEOUT,
    IDLE_TIMEOUT,
    BackendNode,
    ProxyNode,
)
from support.stores import commit, contents, put, read


class Steady(Network):
    def delay(self):
        return 0.001


@contextlib.asynccontextmanager
async def running(place, quorum=1):
    network = Steady(random.Random(0))
    backends = [BackendNode(network, name, place / name) for name in ("a", "b", "c")]
    proxy = ProxyNode(network, "proxy", backends, quorum)
    async with trio.open_nursery() as nursery:
        for node in (*backends, proxy):
            nursery.start_soon(node.run)
        await trio.sleep(2)
        try:
            yield proxy.store, network, backends
        finally:
            network.heal("a")  # or it could not stop
        nursery.cancel_scope.cancel()


async def seconds(work):
    started = trio.current_time()
    await work
    return trio.current_time() - started


async def test_nobody_waits_longer_for_a_silent_backend_than_the_first(
    tmp_path, autojump_clock
):
    async with running(tmp_path) as (store, network, _):
        network.stalled.add("a")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(commit, store, {"first": b"1"})
            await trio.sleep(0.8 * BACKEND_TIMEOUT)
            assert (
                await seconds(commit(store, {"second": b"1"})) < 0.4 * BACKEND_TIMEOUT
            )
        for _ in range(20):
            await trio.sleep(0.3)
            assert await seconds(commit(store, {"later": b"1"})) < 0.1
            assert await seconds(contents(store)) < 0.1


@pytest.mark.parametrize("away", [0.3, 5.1, 5.4])
async def test_repair_starts_within_two_seconds(tmp_path, autojump_clock, away):
    async with running(tmp_path) as (store, _, backends):
        backends[0].kill()
        await commit(store, {"missed": b"1"})
        await trio.sleep(away)
        backends[0].revive()
        await trio.sleep(2)
        assert "missed" in backends[0].states[-1]


async def test_repair_rests_half_of_the_time(autojump_clock):
    throttle = Throttle()

    async def work():
        for _ in range(100):
            await trio.sleep(0.03)
            await throttle.pace()

    assert await seconds(work()) == pytest.approx(6)


async def test_backends_do_not_time_out_a_client_that_is_active(
    tmp_path, autojump_clock
):
    async with running(tmp_path) as (store, _, _):
        transaction = store.begin()
        upload = await transaction.put("trickled", None)
        for _ in range(5):
            await trio.sleep(IDLE_TIMEOUT / 2)
            await upload.write(b"x")
        await upload.finish(digest(b"xxxxx"))
        for _ in range(4):
            await trio.sleep(IDLE_TIMEOUT / 2)
            with pytest.raises(errors.NotFound):
                await transaction.stat("other")
        await transaction.commit()
        assert await contents(store) == {"trickled": b"xxxxx"}


async def test_an_open_write_does_not_keep_a_majority_from_reading(
    tmp_path, autojump_clock
):
    async with running(tmp_path, "majority") as (store, _, backends):
        backends[2].kill()
        await commit(store, {"x": b"1", "y": b"1"})
        backends[2].revive()
        await store.backend_set.until(lambda: len(store.backend_set.up) == 3)
        writer = store.begin()
        await put(writer, "x", b"2")
        backends[1].kill()
        assert await read(store.begin(), "y") == b"1"
        await writer.rollback()
        assert len((await store.changes(None, 10)).entries) == 2
