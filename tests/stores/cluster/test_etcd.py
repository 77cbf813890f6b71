"""The client, against a real etcd."""

import contextlib
import json
import ssl
from unittest import mock

import pytest
import trio

from netfs import errors
from netfs.stores.cluster.etcd import client as etcd_module
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.etcd.client import Etcd, EtcdSettings
from netfs.stores.cluster.etcd.errors import Compacted, LeaseGone, Uncertain, translate
from support import etcd as servers
from support.cluster import until
from support.relay import Relay, cut


def client(urls, timeout=60, **how):
    return contextlib.aclosing(Etcd(EtcdSettings(urls, timeout, **how)))


def one_attempt():
    """Fail at the first error, which a short time-out would race against."""
    return mock.patch("netfs.stores.cluster.etcd.client._PAUSE", 60)


@pytest.fixture
def impatient():
    with one_attempt():
        yield


@pytest.fixture
async def etcd():
    async with client(servers.shared().urls) as etcd:
        yield etcd


@pytest.fixture
def key(tmp_path):
    return f"{tmp_path}/ключ"


async def test_each_comparison_holds_only_when_it_should(etcd, key):
    at = (await etcd.txn([], [kv.put(f"{key}/a", "1")])).revision
    for holds, comparison in [
        (True, kv.absent(key)),
        (False, kv.absent(f"{key}/a")),
        (False, kv.absent(kv.under(key))),
        (True, kv.absent(kv.under(f"{key}/a"))),
        (True, kv.holds(f"{key}/a", "1")),
        (False, kv.holds(f"{key}/a", "2")),
        (False, kv.holds(key, "")),
        (True, kv.written_at(f"{key}/a", at)),
        (False, kv.written_at(f"{key}/a", at - 1)),
        (True, kv.written_at(key, 0)),
        (True, kv.unwritten_since(kv.under(key), at)),
        (False, kv.unwritten_since(kv.under(key), at - 1)),
    ]:
        assert (await etcd.txn([comparison], [])).succeeded is holds, comparison


async def test_etcd_heeds_each_field_of_a_read(etcd, key):
    at = (await etcd.txn([], [kv.put(f"{key}/{n}", "") for n in "abc"])).revision
    await etcd.txn([], [kv.delete(f"{key}/a")])
    span = kv.under(key)
    reads = [kv.get(span, 1), kv.get(span, 0, at), kv.count(span), kv.get(key)]
    reads.append(kv.get(span.after(f"{key}/b")))
    found = (await etcd.txn([], reads)).found
    assert [("".join(i.key[-1] for i in f.items), f.total) for f in found] == [
        ("b", 2),
        ("abc", 3),
        ("", 2),
        ("", 0),
        ("c", 1),
    ]


async def test_keys_can_be_read_without_their_values(etcd, key):
    at = (await etcd.txn([], [kv.put(key, "x")])).revision
    (found,) = (await etcd.txn([], [kv.get(key, values=False)])).found
    assert found.items == [(key, "", at)]


async def test_keys_go_with_their_lease(etcd, key):
    lease = await etcd.grant(60)
    await etcd.txn([], [kv.put(key, "x", lease)])
    assert await etcd.renew(lease)
    await etcd.revoke(lease)
    assert not await etcd.renew(lease)
    assert (await etcd.txn([kv.absent(key)], [])).succeeded
    with pytest.raises(LeaseGone):
        await etcd.txn([], [kv.put(key, "x", lease)])


async def test_a_watch_misses_nothing_across_large_messages_and_cuts(
    etcd, key, closing, nursery
):
    relay, seen = closing(Relay(servers.shared().members[0].port)), []
    values = [str(number) * 200_000 for number in range(4)]
    start = (await etcd.txn([], [kv.put(f"{key}/before", "")])).revision
    async with client([f"http://{relay.address}"]) as watcher:
        nursery.start_soon(watcher.watch, kv.under(key), start, seen.extend)
        for count, value in enumerate(values, 1):
            await etcd.txn([], [kv.put(f"{key}/a", value), kv.put(key, "outside")])
            await etcd.txn([], [kv.delete(f"{key}/a")])
            await until(lambda: len(seen) == count)  # noqa: B023
            if count == 2:
                relay.cut()
        nursery.cancel_scope.cancel()
    assert [item.value for item in seen] == values


async def test_a_compacted_revision_is_said_to_be_so(start_etcd):
    async with client(start_etcd().urls) as etcd:
        for value in "abc":
            at = (await etcd.txn([], [kv.put("a/b", value)])).revision
        await etcd.compact(at)
        await etcd.compact(at)
        with pytest.raises(Compacted):
            await etcd.watch(kv.under("a"), at - 2, pytest.fail)
        with pytest.raises(Compacted):
            await etcd.txn([], [kv.get("a/b", revision=at - 1)])


@pytest.mark.parametrize(
    ("count", "size", "flag"),
    [
        (129, 1, "txn-ops"),
        (1, 1_700_000, "request-bytes"),
        (1, 3_000_000, "request-bytes"),
    ],
)
async def test_a_limit_is_named(etcd, key, count, size, flag):
    with pytest.raises(errors.LimitExceeded, match=f"--max-{flag}"):
        await etcd.txn([], [kv.put(f"{key}/{n}", "x" * size) for n in range(count)])


async def test_the_next_endpoint_is_tried(nobody, key):
    async with client([f"http://{nobody.address}", *servers.shared().urls]) as etcd:
        assert (await etcd.txn([], [kv.put(key, "x")])).succeeded


async def test_only_a_request_that_was_sent_is_in_doubt(
    nobody, closing, key, impatient
):
    async with client([f"http://{nobody.address}"]) as etcd:
        with pytest.raises(errors.Unreachable, match="refused") as caught:
            await etcd.txn([], [])
        assert not isinstance(caught.value, Uncertain)
    relay = closing(Relay(servers.shared().members[0].port))
    relay.down = lambda data: cut(data, 0)
    async with client([f"http://{relay.address}"]) as etcd:
        with pytest.raises(Uncertain):
            await etcd.txn([], [kv.put(key, "x")])
        assert not etcd.outage
        with pytest.raises(Uncertain):
            await etcd.txn([], [], probe=True)
        relay.down = lambda data: data
        with pytest.raises(errors.Unreachable, match="etcd is unavailable"):
            await etcd.txn([], [])

        async def answers():
            with contextlib.suppress(errors.Unreachable):
                return await etcd.txn([], [], probe=True)

        await until(answers)
        assert not etcd.outage


async def test_something_that_is_not_etcd_is_said_not_to_be(start_server, impatient):
    web = start_server(http=True)
    async with client([f"http://{web.http.address}"]) as etcd:
        with pytest.raises(errors.Unreachable, match="etcd is unavailable"):
            await etcd.txn([], [])


async def test_a_hurried_last_attempt_does_not_hide_the_cause(autojump_clock):
    async def refused_after_a_while(endpoint, path, body, time):
        await trio.sleep(min(time, 1.5))
        raise errors.Unreachable("untrusted" if time >= 1.5 else "no time")

    async with client(["http://127.0.0.1:1"], 5.5) as etcd:
        etcd._exchange = refused_after_a_while
        with pytest.raises(errors.Unreachable, match="untrusted"):
            await etcd.txn([], [])


async def test_tls_and_a_user(start_etcd, authority):
    trust = ssl.create_default_context(cafile=authority.pem)
    flags = f"--cert-file={authority.cert}", f"--key-file={authority.key}"
    flags += f"--trusted-ca-file={authority.pem}", "--client-cert-auth"
    trust.load_cert_chain(authority.cert, authority.key)
    running = start_etcd(1, *flags, verify=trust)
    span = json.loads(f"{{{kv.keys(kv.under('/netfs'))}}}")
    for path, request in [
        ("user/add", {"name": "root", "password": "top"}),
        ("role/add", {"name": "root"}),
        ("user/grant", {"user": "root", "role": "root"}),
        ("user/add", {"name": "netfs", "password": "sécret"}),
        ("role/add", {"name": "netfs"}),
        ("role/grant", {"name": "netfs", "perm": {"permType": "READWRITE", **span}}),
        ("user/grant", {"user": "netfs", "role": "netfs"}),
        ("enable", {}),
    ]:
        assert "error" not in running.call(f"auth/{path}", **request)
    write = [kv.put("/netfs/a", "x")]
    for user, words in [(None, "--etcd-user"), (("netfs", "wrong"), "password")]:
        async with client(running.urls, tls=trust, user=user) as etcd:
            with pytest.raises(errors.AccessDenied, match=words):
                await etcd.txn([], write)
    async with client(running.urls, tls=ssl.create_default_context()) as etcd:
        with (
            one_attempt(),
            pytest.raises(errors.Unreachable, match="certificate is not trusted"),
        ):
            await etcd.txn([], write)
    async with client(running.urls, tls=trust, user=("netfs", "sécret")) as etcd:
        assert (await etcd.txn([], write)).succeeded
        with pytest.raises(errors.AccessDenied, match="--etcd-prefix"):
            await etcd.txn([], [kv.put("/other", "x")])
        etcd._token = "expired.1"
        assert (await etcd.txn([], write)).succeeded
        assert await etcd.renew(await etcd.grant(60))
        seen = []
        async with trio.open_nursery() as nursery:
            nursery.start_soon(etcd.watch, kv.under("/netfs"), 0, seen.extend)
            await until(lambda: seen)
            nursery.cancel_scope.cancel()
    named = ssl.create_default_context(cafile=authority.pem)
    authority.issue("127.0.0.1", common_name="netfs")
    named.load_cert_chain(authority.cert, authority.key)
    async with client(running.urls, tls=named, user=("netfs", "sécret")) as etcd:
        with pytest.raises(errors.AccessDenied, match="common name"):
            await etcd.txn([], write)


async def test_a_request_signs_in_after_another_has_failed_to(monkeypatch):
    failures = [Uncertain("no answer in time")]

    async def exchange(endpoint, path, body, time):
        token = etcd._token
        await trio.lowlevel.checkpoint()
        if path == "auth/authenticate":
            if failures:
                raise failures.pop()
            return {"token": "new"}
        if token != "new":
            words = "invalid auth token" if token else "user name is empty"
            raise translate({"message": words})
        return {"header": {"revision": "1"}}

    async with client(["http://127.0.0.1:1"], user=("me", "secret")) as etcd:
        monkeypatch.setattr(etcd, "_exchange", exchange)
        etcd._token = "expired"
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(etcd.txn, [], [])


async def test_an_idle_watch_keeps_ahead_of_compaction(
    start_etcd, monkeypatch, nursery
):
    def spy(message):
        starts.append(message.get("created"))
        return read_events(message)

    starts, seen, read_events = [], [], etcd_module._read_events
    monkeypatch.setattr(etcd_module, "_WATCH_SILENCE", 0.2)
    monkeypatch.setattr(etcd_module, "_read_events", spy)
    async with client(start_etcd().urls) as etcd:
        for value in "abc":
            at = (await etcd.txn([], [kv.put("other", value)])).revision
        nursery.start_soon(etcd.watch, kv.under("a"), 0, seen.extend)
        await until(lambda: len(starts) > 1)
        await etcd.compact(at)
        count = len(starts)
        await until(lambda: len(starts) > count + 1)
        await etcd.txn([], [kv.put("a/b", "x")])
        await until(lambda: seen)
        nursery.cancel_scope.cancel()
