"""The pool's jobs on the wire."""

import pytest

from support.data import content, digest, eventually, files_in, staged
from support.pool import link_fields
from support.raw import body, extended, sized

ONE = digest(b"1")
MALFORMED = [
    ("missing", {}),
    ("missing", {"digests": ONE}),
    *(("missing", {"digests": [bad]}) for bad in (None, 1, "", "../" * 42 + "ab", [])),
    ("missing", {"digests": [], "reach": []}),
    ("missing", {"digests": [], "reach": {"sender": "a"}}),
    ("missing", {"digests": [], "reach": {"sender": "\ud800", "prefixes": []}}),
    ("stash", {"size": 1}),
    ("link", {"name": "a", "sha512": ONE}),
    ("link", {"name": "a", "size": 1}),
    ("link", {"size": 1, "sha512": ONE}),
    *(
        ("link", link_fields("a", b"1") | bad)
        for bad in (
            {"size": -1},
            {"size": True},
            {"sha512": ""},
            {"mtime_ns": 2**63},
            {"executable": 1},
            {"options": []},
        )
    ),
    ("gc", {"max_age_ms": -1}),
    ("gc", {"max_age_ms": 0.5}),
    ("gc", {"max_age_ms": 0, "dry_run": "yes"}),
    ("freeze", {"room": -1}),
    ("freeze", {"prefix": 1}),
]
BAD_NAMES = [
    ("link", link_fields(".netfs/pool/a", b"1")),
    ("link", link_fields("../a", b"1")),
    ("freeze", {"prefix": ".."}),
    ("missing", {"digests": [], "reach": {"prefixes": [1]}}),
]


@pytest.fixture(params=["folder", "proxy"])
def client(request, start_server, raw):
    return raw(start_server(kind=request.param, max_operations=2)).hello()


def stash(client, data, **more):
    return client.call("stash", body(data), body=True, **more)


def test_malformed_jobs_are_refused_and_change_nothing(client):
    assert stash(client, b"1") == client.call("freeze") == {}
    for job, header in MALFORMED:
        assert client.call(job, **header).get("error") == "invalid-argument", header
    for job, header in BAD_NAMES:
        assert client.call(job, **header).get("error") == "invalid-name", header
    for header in {"size": -1}, {"size": 2}, {"size": 0}, {"executable": "no"}:
        assert stash(client, b"2", **header).get("error") == "invalid-argument", header
    assert client.call("missing", digests=[ONE] * 251)["error"] == "limit-exceeded"
    asked = [ONE, digest(b"2")]
    assert client.call("missing", digests=asked) == {"missing": asked[1:]}
    assert client.call("list")["entries"] == []
    assert client.call("list", frozen=True)["entries"] == []


def test_links_count_as_operations(client):
    stash(client, b"1")
    replies = [client.call("link", **link_fields(name, b"1")) for name in "abc"]
    assert [reply.get("error") for reply in replies] == [None, None, "limit-exceeded"]


def test_a_view_lasts_until_a_rollback(client):
    assert client.call("list", frozen=True)["error"] == "invalid-argument"
    client.call("freeze")
    client.call("put", body(b"1"), name="a", body=True)
    client.call("commit")
    assert client.call("list", frozen=True)["entries"] == []
    client.call("rollback")
    assert client.call("list", frozen=True)["error"] == "invalid-argument"


def test_a_view_outlives_a_read_of_what_the_reader_has(client):
    data = content(300_000)
    client.call("put", body(data), name="a", body=True)
    client.call("commit")
    client.call("freeze")
    for _ in range(2):
        reply = client.call("read", name="a", frozen=True, unless_digest=digest(data))
        assert set(reply) == {"entry"}


def test_a_disconnect_keeps_whole_stashes_and_nothing_else(server, raw):
    first = raw(server).hello()
    stash(first, b"1")
    first.call("link", **link_fields("pending", b"1"))
    first.send(extended("stash", body=True) + sized(b"2"))
    first.close()
    eventually(lambda: not staged(server.folder))
    second = raw(server).hello()
    asked = [ONE, digest(b"2")]
    assert second.call("missing", digests=asked) == {"missing": asked[1:]}
    second.call("link", **link_fields("a", b"1"))
    second.call("commit")
    assert files_in(server.folder) == {"a": b"1"}
