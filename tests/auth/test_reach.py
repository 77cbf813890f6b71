"""Knowing a digest gives no access."""

import pytest

from support.data import digest
from support.kinds import KINDS
from support.pool import link_fields
from support.raw import body


@pytest.fixture(params=[kind for kind in KINDS if kind != "proxy with a majority"])
def caller(request, start_server, issuer, raw):
    server = start_server(
        kind=request.param, authenticator=issuer.authenticator(public_read=["pub"])
    )
    admin = raw(server).hello(token=issuer.full())
    for name in "a/1", "ab/1", "pub/1":
        admin.call("put", body(name.encode()), name=name, body=True)
    admin.call("commit")
    # So that it is in the pool too.
    admin.call("link", **link_fields("ab/2", b"ab/1"))
    admin.call("commit")
    return lambda **claims: raw(server).hello(
        token=issuer.token(**claims) if claims else None
    )


def can_use(peer, data):
    detected = peer.call("missing", digests=[digest(data)]) == {"missing": []}
    error = peer.call("link", **link_fields("w/copy", data)).get("error")
    peer.call("rollback")
    assert error == (None if detected else "not-found")
    return detected


def test_a_caller_uses_only_what_it_may_read_or_has_sent(caller):
    ann = caller(sub="ann", read=["a"], write=["w", "ab"])
    assert can_use(ann, b"a/1")
    assert can_use(ann, b"pub/1")
    assert not can_use(ann, b"ab/1")
    for data in b"ab/1", b"new":
        assert ann.call("stash", body(data), body=True) == {}
        assert can_use(caller(sub="ann", write=["w"]), data)
        assert not can_use(caller(sub="bob", read=["a"], write=["w"]), data)


def test_tokens_without_a_subject_do_not_share_what_they_sent(caller):
    first, second = (caller(sub=None, jti=each, write=["w"]) for each in "12")
    first.call("stash", body(b"new"), body=True)
    assert (can_use(first, b"new"), can_use(second, b"new")) == (True, False)


def test_the_pool_takes_write_access_and_only_a_proxy_names_a_reach(caller):
    everything = {"reach": {"sender": "", "prefixes": [""]}}
    for peer, more in [
        (caller(), {}),
        (caller(read=[""]), {}),
        (caller(write=[""]), everything),
        (caller(write=[""], admin=True), everything),
    ]:
        for reply in (
            peer.call("missing", digests=[digest(b"ab/1")], **more),
            peer.call("stash", body(b"1"), body=True, **more),
            peer.call("link", **link_fields("w/1", b"ab/1"), **more),
        ):
            assert reply["error"] == "access-denied"
    reply = caller(read=[""], write=["w"]).call("link", **link_fields("x", b"a/1"))
    assert reply["error"] == "access-denied"


def test_a_view_shows_only_what_may_be_read(caller):
    peer = caller(read=["a"])
    assert peer.call("freeze", prefix="ab")["error"] == "access-denied"
    assert peer.call("freeze") == {}
    listed = peer.call("list", frozen=True)["entries"]
    assert [each["name"] for each in listed] == ["a/1", "pub/1"]
    assert peer.call("read", name="ab/1", frozen=True)["error"] == "access-denied"
