"""Locks and commits, across proxies and with etcd's replies lost."""

import base64
import json
import shutil

import pytest

from netfs import errors
from netfs.core.records import WHOLE, Attributes
from netfs.stores.cluster.content.staged_content import StagedContent
from netfs.stores.cluster.etcd import errors as refusals
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import EtcdSettings
from support import etcd
from support.cluster import holders, keys, settled, swept, tidied, until
from support.data import LARGE, content, digest
from support.pool import frozen, shown
from support.relay import Cut, Relay
from support.stores import commit, contents, put, read

ID = "ab" * 16


class Flaky(Relay):
    """A way to etcd that loses the request, or the reply, that holds some key."""

    def __init__(self):
        super().__init__(etcd.shared().members[0].port)
        self.urls = [f"http://{self.address}"]
        self.marker, self.losses, self.lost = None, 0, "reply"
        self.doomed = set()

    def lose(self, key, lost, times=1):
        self.marker, self.losses = base64.b64encode(key.encode()), times
        self.lost = lost

    def _pump(self, source, sink, direction):
        def up(data):
            if self.losses and self.marker in data:
                self.losses -= 1
                if self.lost == "reply":
                    self.doomed.add(sink)
                else:
                    raise Cut
            return data

        def down(data):
            if source in self.doomed:
                raise Cut
            return data

        self._pass(source, sink, up if direction == "up" else down)


@pytest.fixture
def flaky(closing):
    return closing(Flaky())


async def test_a_record_says_what_the_file_is_and_where(cluster, proxies):
    one, _ = proxies
    transaction = one.begin()
    attributes = Attributes("text/x", {"k": "v"})
    await put(transaction, "a/b", b"data", attributes=attributes, mtime_ns=5)
    stamp = await transaction.commit()
    catalog = one.catalog
    (found,) = await catalog.read(kv.get(f"{catalog.prefix}/assets/a/b"))
    record = json.loads(found.value)
    assert sorted(record.pop("backends")) == cluster.holding(b"data")
    assert {path.name for files in cluster.stored().values() for path in files} == {
        f"{record.pop('id')}-b"
    }
    assert record == {
        "stamp": stamp,
        "date": 5,
        "sha512": digest(b"data"),
        "size": 4,
        "content-type": "text/x",
        "options": {"k": "v"},
    }
    assert await keys(one, "locks", "open", "garbage") == []


async def test_names_of_the_greatest_length_fit_beside_their_ids(proxies):
    files = {"/".join(["é" * 127] * 8): b"1", "x/" * 100 + "y": b"2"}
    await commit(proxies[0], files)
    assert await contents(proxies[1]) == files


@pytest.mark.parametrize("other", ["a/b", "a", "a/b/c"])
async def test_locks_hold_across_proxies(proxies, other):
    one, two = (proxy.begin() for proxy in proxies)
    await put(one, "a/b", b"1")
    await put(two, "a.b", b"2")
    with pytest.raises(errors.Locked):
        await put(two, other, b"2")
    await one.commit()
    await put(two, "a/b", b"2")
    await two.commit()
    assert await contents(proxies[0]) == {"a/b": b"2", "a.b": b"2"}


async def test_ones_own_locks_below_a_name_do_not_hide_anothers(proxies):
    await commit(proxies[0], {"a/1": b"1"})
    one, two = (proxy.begin() for proxy in proxies)
    await one.delete("a/1")
    await put(two, "a/2", b"2")
    with pytest.raises(errors.Locked):
        await put(one, "a", b"file")
    await two.rollback()
    await put(one, "a", b"file")
    await one.commit()


async def test_a_proxy_past_its_lease_cannot_publish(cluster):
    cluster.add(2)
    async with cluster.proxy(grace=0.05) as one, cluster.proxy() as two:
        late = one.begin()
        await put(late, "a", b"late")
        await put(late, "b", b"late")
        await one.catalog.etcd.revoke(await one.proxy_lease.lease())
        await commit(two, {"a": b"in time"})
        for step in late.prepare, lambda: put(late, "c", b""), late.commit:
            with pytest.raises(errors.Unreachable, match="lost its locks"):
                await step()
        await commit(one, {"c": b"anew"})
        assert await contents(two) == {"a": b"in time", "c": b"anew"}


@pytest.mark.parametrize("lost", ["request", "reply"])
@pytest.mark.parametrize("step", ["locks/b", f"commits/{ID}"])
async def test_a_lost_message_is_made_up_for(cluster, flaky, lost, step):
    cluster.add(2)
    async with cluster.proxy(etcd=EtcdSettings(flaky.urls, 60)) as store:
        flaky.lose(store.catalog.key(step), lost)
        stamp = await commit(store, {"a": b"1", "b": b"2"}, ID)
        assert not flaky.losses
        assert await store.outcome(ID, 0) == stamp
        assert await contents(store) == {"a": b"1", "b": b"2"}
        assert await keys(store, "locks", "open", "garbage") == []


@pytest.mark.parametrize("lost", ["request", "reply"])
async def test_an_unanswered_commit_is_resolved_by_its_id(cluster, flaky, lost):
    cluster.add(2)
    hasty = EtcdSettings(flaky.urls, timeout=3)
    async with cluster.proxy(grace=0.05) as other, cluster.proxy(etcd=hasty) as store:
        flaky.lose(store.catalog.key("commits", ID), lost, times=10_000)
        with pytest.raises(errors.CommitUnknown):
            await commit(store, {"a": b"1"}, ID)
        made = lost == "reply"
        assert bool(await other.outcome(ID, 0)) == made
        await tidied(other)
        await until(lambda: cluster.copies() == [b"1"] * 2 * made)
        assert await contents(other) == ({"a": b"1"} if made else {})


@pytest.mark.parametrize("count", [1, 20])
async def test_whoever_confirms_a_commit_seals_it(cluster, monkeypatch, count):
    async def seal(self, stamp, revision):
        return True

    monkeypatch.setattr(StagedContent, "seal", seal)
    cluster.add(2)
    async with cluster.proxy() as one, cluster.proxy() as two:
        await settled(one)
        stamp = await commit(one, {str(n): b"1" for n in range(count)}, ID)
        assert await two.outcome(ID, 0) == stamp
    await cluster.lose_etcd()
    assert (await cluster.rebuild()).files == count


async def test_an_id_commits_once(proxies):
    await commit(proxies[0], {"a": b"1"}, ID)
    with pytest.raises(errors.InvalidArgument, match="used before"):
        await commit(proxies[1], {"a": b"2"}, ID)
    assert await contents(proxies[1]) == {"a": b"1"}


@pytest.mark.parametrize("when", ["upload", "commit"])
async def test_a_backend_that_dies_is_replaced_before_the_commit(cluster, when):
    cluster.add(3)
    data = content(LARGE)
    async with cluster.proxy() as store:
        transaction = store.begin()
        upload = await transaction.put("a", len(data))
        await upload.write(data[:1000])
        victim = next(iter(upload._connections))
        if when == "upload":
            cluster.backends[str(victim)].stop()
        await upload.write(data[1000:])
        await upload.finish(digest(data))
        cluster.backends[str(victim)].stop()
        await until(lambda: not victim.up)
        await transaction.commit()
        others = sorted(cluster.backends.keys() - {str(victim)})
        assert await holders(store, "a") == others
        assert await read(transaction, "a") == data


async def test_no_commit_has_fewer_copies_than_asked_for(cluster):
    gone = cluster.add(2)
    async with cluster.proxy() as store:
        await commit(store, {"a": b"1", "b": b"1"})
        transaction = store.begin()
        await put(transaction, "a", b"2")
        gone.stop()
        await until(lambda: len(store.members.backend_set.up) == 1)
        with pytest.raises(errors.Unreachable, match="too few backends"):
            await transaction.commit()
        with pytest.raises(errors.Unreachable, match=f"1 for 2 copies.*{gone.address}"):
            await commit(store, {"a": b"2"})
        await commit(store, {"b": None})
        assert await contents(store) == {"a": b"1"}


async def test_a_backend_that_refuses_a_file_is_passed_over(cluster):
    cluster.add(2, max_file_size=10)
    roomy = cluster.add()
    async with cluster.proxy(copies=1) as store:
        for data in b"x" * 11, content(LARGE):
            await commit(store, dict.fromkeys("abcd", data))
            assert cluster.holding(data) == [roomy.address]
    async with cluster.proxy(copies=2) as store:
        with pytest.raises(errors.LimitExceeded, match="--max-file-size"):
            await commit(store, {"e": b"y" * 11})


async def test_an_old_view_serves_what_has_not_changed(cluster, start_etcd):
    cluster.add(2)
    async with cluster.proxy(start_etcd().urls, grace=0.05) as store:
        await commit(store, {"t/a": b"1", "u/a": b"2", "u/b": b"3"})
        async with frozen(store, "t") as same, frozen(store, "u") as changed:
            await commit(store, {"u/a": None})
            await swept(store)
            await store.catalog.etcd.compact(await store.catalog.revision())
            assert await shown(same, "t") == {"t/a": b"1"}
            assert await read(changed, "u/b") == b"3"
            with pytest.raises(errors.ConditionFailed, match="--grace"):
                await changed.read("u/a", WHOLE)


async def test_a_commit_that_fills_etcd_is_not_said_to_have_failed(
    proxies, monkeypatch
):
    """etcd applies the request that takes it past its quota, and then refuses it."""
    one, two = proxies
    client = one.catalog.etcd
    exchange, applies = client._exchange, False

    async def full(endpoint, path, body, time):
        key = base64.b64encode(one.catalog.key("commits", ID).encode())
        if key not in body or b"request_put" not in body:
            return await exchange(endpoint, path, body, time)
        if applies:
            await exchange(endpoint, path, body, time)
        raise refusals.translate({"message": "mvcc: database space exceeded"})

    monkeypatch.setattr(client, "_exchange", full)
    with pytest.raises(errors.NoSpace, match="etcd is full"):
        await commit(one, {"a": b"1"}, ID)
    applies = True
    assert await commit(one, {"b": b"2"}, ID) == await two.outcome(ID, 0)
    assert await contents(two) == {"b": b"2"}
    assert await keys(two, "locks", "open") == []


async def test_a_backend_that_is_emptied_before_the_commit_gets_its_copy_again(cluster):
    emptied = cluster.add(2)
    async with cluster.proxy() as store:
        backend, transaction = (
            store.members.by_address[emptied.address],
            store.begin(),
        )
        await put(transaction, "a", b"1")
        await transaction.prepare()
        before = backend.store
        emptied.stop()
        shutil.rmtree(emptied.folder)
        emptied.start()
        await until(lambda: backend.up and backend.store != before)
        await transaction.prepare()
        assert cluster.copies() == [b"1"] * 2
        await transaction.rollback()
