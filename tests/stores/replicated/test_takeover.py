"""Histories that take each rule of a majority's commit, staged on the mock network.

Each also runs with a bug planted in its rule, and must then fail.
"""

import contextlib
import random
from unittest import mock

import pytest
import trio

from netfs import errors
from netfs.core.records import Condition
from netfs.protocol.wire import Job
from netfs.stores.replicated.racing import Racing
from support.data import digest
from support.simulation.bugs import plant
from support.simulation.network import Network
from support.simulation.nodes import BACKEND_TIMEOUT, BackendNode, ProxyNode
from support.stores import commit, contents, put

ID = "ab" * 16
OLD, NEW = {"x": b"old", "y": b"old"}, {"x": b"new", "y": b"new"}


class Steady(Network):
    def delay(self):
        return 0.001


class Stage:
    def __init__(self, place):
        self.network = network = Steady(random.Random(0))
        self.backends = {
            name: BackendNode(network, name, place / name) for name in "abc"
        }
        self.near, self.far = (
            ProxyNode(network, name, self.backends.values(), "majority")
            for name in ("near", "far")
        )

    async def leave(self, job, reaches, changes=NEW, also_break=None):
        """Have the near proxy die in a commit, once `job` has reached some backends."""

        def breaks(sender, to, message):
            return message[0] == also_break or (
                sender == "near"
                and (
                    message[0] in (Job.INQUIRE, Job.VOTE)
                    or (message[0] == job and to not in reaches)
                    or (job == Job.COMMIT and message[0] == Job.DECIDE)
                )
            )

        self.network.breaks = breaks
        with pytest.raises(errors.CommitUnknown):
            await commit(self.near.store, changes, ID)
        self.near.kill()

    def cut(self, name):
        """Keep the far proxy from a backend."""
        self.network.parted |= {("far", name), (name, "far")}

    def heal(self):
        for way in list(self.network.parted):
            self.network.heal(way)

    async def settles_as(self, expected):
        self.heal()
        await trio.sleep(15)
        assert await contents(self.far.store) == expected
        for backend in self.backends.values():
            assert await contents(backend.store) == expected
        assert (await self.far.store.status())["problems"] == []


@contextlib.asynccontextmanager
async def staged(place):
    stage = Stage(place)
    async with trio.open_nursery() as nursery:
        for node in (*stage.backends.values(), stage.near, stage.far):
            nursery.start_soon(node.run)
        await trio.sleep(3)
        await commit(stage.near.store, OLD)
        try:
            yield stage
        finally:
            stage.heal()
            stage.network.listeners.clear()
        nursery.cancel_scope.cancel()


async def swap(store, name, old, new):
    transaction = store.begin()
    try:
        await put(transaction, name, new, condition=Condition(False, digest(old)))
        await transaction.commit()
    finally:
        await transaction.rollback()


async def a_minority_is_overtaken(stage):
    """With the holder back and another away, it is not known who else had voted."""
    stage.cut("a")
    await stage.leave(Job.COMMIT, "a")
    await trio.sleep(2)
    await swap(stage.far.store, "y", b"old", b"other")
    stage.backends["b"].kill()
    stage.heal()
    await trio.sleep(5)
    stage.backends["b"].revive()
    await stage.settles_as({"x": b"old", "y": b"other"})


async def a_decided_commit_outlives_two_failures(stage):
    stage.cut("a")
    stage.cut("b")
    await trio.sleep(2)
    await stage.leave(Job.DECIDE, "a")
    assert await contents(stage.backends["a"].store) == NEW
    stage.network.heal(("far", "b"))
    stage.network.heal(("b", "far"))
    await trio.sleep(5)
    assert await contents(stage.far.store) == NEW
    assert await stage.far.store.outcome(ID, 0)
    await stage.settles_as(NEW)


async def a_backend_without_the_content_holds_the_names(stage):
    """It has voted late, and repair cannot bring it the files."""
    stage.cut("a")
    await stage.leave(Job.COMMIT, "b", also_break=Job.NOTE)
    await trio.sleep(4)
    assert await contents(stage.backends["b"].store) == NEW
    stage.heal()
    stage.cut("b")
    await trio.sleep(3)
    with pytest.raises(errors.Locked):
        await swap(stage.far.store, "y", b"old", b"other")
    stage.network.breaks = lambda *message: False
    await stage.settles_as(NEW)


async def an_outcome_of_failed_is_final(stage):
    transaction = stage.near.store.begin()
    await put(transaction, "x", b"new")
    assert await stage.far.store.outcome(ID, 0) is None
    with pytest.raises(errors.CommitFailed):
        await transaction.commit(ID)
    await stage.settles_as(OLD)


async def a_crash_does_not_undo_an_apply(stage):
    stage.backends["c"].kill()
    await trio.sleep(1.01 - trio.current_time() % 1)
    await commit(stage.near.store, NEW)
    for name in "ab":
        stage.backends[name].kill()
    await trio.sleep(0.1)
    for name in "ac":
        stage.backends[name].revive()
    await trio.sleep(0.2)
    assert await contents(stage.far.store) == NEW
    stage.backends["b"].revive()
    await stage.settles_as(NEW)


async def an_emptied_backend_has_no_vote(stage):
    a, b, c = stage.backends.values()
    c.kill()
    await commit(stage.near.store, NEW)
    for node in a, b:
        node.kill()
        await node.stopped.wait()
    a.replace_disk()
    a.revive()
    c.revive()
    await trio.sleep(5)
    with pytest.raises(errors.Unreachable, match="no vote"):
        await contents(stage.far.store)
    assert "needs b:1 back" in " ".join((await stage.far.store.status())["problems"])
    b.revive()
    await stage.settles_as(NEW)


async def a_stale_backend_has_no_part_in_a_commit(stage):
    """Or it would have that commit without the one that it builds on."""
    stage.network.breaks = lambda sender, to, message: message[0] == Job.FEED
    stage.backends["c"].kill()
    await commit(stage.near.store, NEW)
    stage.backends["c"].revive()
    await trio.sleep(3)
    with mock.patch.object(Racing, "worth_repairing", return_value=False):
        await swap(stage.far.store, "y", b"new", b"newer")
    assert await contents(stage.backends["c"].store) == OLD
    stage.network.breaks = lambda *message: False
    await stage.settles_as({"x": b"new", "y": b"newer"})


async def a_frozen_proxy_loses_its_locks_and_stops_no_read(stage):
    await put(stage.near.store.begin(), "x", b"never")
    stage.network.stalled.add("near")
    try:
        assert await contents(stage.far.store) == OLD
        await trio.sleep(12)
        await commit(stage.far.store, NEW)
    finally:
        stage.network.heal("near")
    await stage.settles_as(NEW)


HISTORIES = {
    a_minority_is_overtaken: "an overtaken commit is completed",
    a_decided_commit_outlives_two_failures: "a commit that may be decided is aborted",
    a_backend_without_the_content_holds_the_names: "a late vote holds no names",
    an_outcome_of_failed_is_final: "a promise does not end the first ballot",
    a_crash_does_not_undo_an_apply: "a crash forgets what is in doubt",
    an_emptied_backend_has_no_vote: "an emptied backend votes",
    a_stale_backend_has_no_part_in_a_commit: "a stale backend takes part",
    a_frozen_proxy_loses_its_locks_and_stops_no_read: "leases never end",
}


@pytest.mark.parametrize("history", HISTORIES)
async def test_a_history(history, tmp_path, autojump_clock):
    async with staged(tmp_path) as stage:
        await history(stage)


@pytest.mark.parametrize("history", HISTORIES)
async def test_it_fails_with_a_bug(history, tmp_path, autojump_clock, monkeypatch):
    async with staged(tmp_path) as stage:
        plant(HISTORIES[history], monkeypatch)
        with pytest.raises((AssertionError, errors.NetfsError, pytest.fail.Exception)):
            await history(stage)


async def test_a_writer_brings_a_stale_backend_back_in(tmp_path, autojump_clock):
    async with staged(tmp_path) as stage:
        stage.network.breaks = lambda sender, to, message: message[0] == Job.FEED
        stage.backends["c"].kill()
        await commit(stage.near.store, NEW)
        stage.backends["c"].revive()
        await trio.sleep(3)
        await swap(stage.far.store, "y", b"new", b"newer")
        await trio.sleep(0.1)
        assert await contents(stage.backends["c"].store) == NEW | {"y": b"newer"}


@pytest.mark.parametrize(
    ("job", "reaches", "expected"),
    [
        (Job.COMMIT, "a", OLD),
        (Job.COMMIT, "ab", NEW),
        (Job.COMMIT, "abc", NEW),
        (Job.DECIDE, "", NEW),
        (Job.DECIDE, "a", NEW),
    ],
)
async def test_whatever_a_proxy_leaves_ends_whole_as_outcome_says(
    tmp_path, autojump_clock, job, reaches, expected
):
    async with staged(tmp_path) as stage:
        await stage.leave(job, reaches)
        assert await contents(stage.far.store) in (OLD, NEW)
        assert bool(await stage.far.store.outcome(ID, 0)) == (expected is NEW)
        await stage.settles_as(expected)


async def test_a_commit_that_is_being_applied_is_no_longer_in_doubt(
    tmp_path, autojump_clock
):
    async with staged(tmp_path) as stage, trio.open_nursery() as nursery:
        stage.far.kill()
        await stage.leave(Job.DECIDE, "")
        voter = stage.backends["a"].store.voter
        ((key, accepted),) = voter.accepted.held.items()
        assert voter.written(key, "", 10)
        nursery.start_soon(voter.accepted.apply, accepted)
        while accepted.committing is None:
            await trio.lowlevel.checkpoint()
        with pytest.raises(errors.NotFound):
            voter.written(key, "", 10)


async def test_a_commit_in_doubt_outlasts_checkpoints_and_restarts(
    tmp_path, autojump_clock
):
    async with staged(tmp_path) as stage:
        stage.far.kill()
        changes = {"x": None, "y": bytes(100_000), "z": b"new"}
        await stage.leave(Job.DECIDE, "", changes)
        for _ in range(2):
            await trio.sleep(4)
            for backend in stage.backends.values():
                backend.kill()
                await backend.stopped.wait()
                backend.revive()
        stage.far.revive()
        await stage.settles_as({"y": changes["y"], "z": b"new"})


@pytest.mark.parametrize("fault", ["silent", "slow", "locked"])
async def test_one_backend_does_not_set_the_pace(tmp_path, autojump_clock, fault):
    async with staged(tmp_path) as stage:
        if fault == "silent":
            stage.cut("c")
        elif fault == "slow":
            stage.network.slow["c"] = 0.05
        else:
            await put(stage.backends["c"].store.begin(), "x", b"left behind")
        started = trio.current_time()
        for _ in range(100):
            await commit(stage.far.store, NEW)
            assert await contents(stage.far.store) == NEW
        # Waiting for the slow one at each step would take 30 s.
        assert trio.current_time() - started < 5


@pytest.mark.parametrize("first", ["read", "write"])
async def test_a_backend_that_was_slow_stands_in_for_one_that_falls_silent(
    tmp_path, autojump_clock, first
):
    async with staged(tmp_path) as stage:
        stage.cut("a")
        await commit(stage.far.store, NEW)
        stage.heal()
        stage.cut("b")
        started = trio.current_time()
        if first == "write":
            await commit(stage.far.store, {"x": b"newer"})
        assert (await contents(stage.far.store))["y"] == b"new"
        assert trio.current_time() - started < 0.9 * BACKEND_TIMEOUT
