import pytest

from support.data import digest, files_in
from support.raw import COMMIT, OK, body, sized, upload

ID = "ab" * 16


@pytest.fixture
def client(server, raw):
    return raw(server).hello()


def put(client, name, data, **more):
    return client.call("put", body(data), name=name, body=True, **more)


def test_hello_agrees_on_the_version_and_ignores_unknown_fields(server, raw):
    reply = raw(server).call("hello", version=7, later={"a": 1})
    assert (reply["version"], reply["store"]) == (1, server.store.id)
    assert {"stat", "outcome", "scrub"} <= set(reply["abilities"])


def test_hello_must_come_first(server, raw):
    client = raw(server)
    assert client.call("stat", name="a")["error"] == "protocol"
    assert client.closed()


def test_an_unknown_job_is_explained_after_hello(client):
    assert client.call(99)["message"] == "unknown job 99"
    assert client.closed()


def test_put_commit_read(client):
    put(client, "a", b"hello", content_type="text/plain", options={"k": "v"})
    stamp = client.call("commit", id=ID)["stamp"]
    reply = client.call("read", name="a", offset=1, length=3)
    assert (client.block(), client.block(), client.block()) == (b"ell", b"", b"{}")
    assert reply["entry"] | {"mtime_ns": 0} == {
        "name": "a",
        "size": 5,
        "sha512": digest(b"hello"),
        "mtime_ns": 0,
        "stamp": stamp,
        "content_type": "text/plain",
        "options": {"k": "v"},
    }
    assert "body" not in client.call("read", name="a", unless_digest=digest(b"hello"))
    outcome = client.call("outcome", id=ID, store=client.greeting["store"])
    assert outcome == {"committed": True, "stamp": stamp}
    assert client.call("outcome", id=ID, store="other")["error"] == "commit-unknown"


def test_a_put_that_expects_the_go_ahead_sends_no_body_when_refused(server, client):
    assert (
        client.call("put", name="/a", body=True, expect=True)["error"] == "invalid-name"
    )
    assert client.call("put", name="a", body=True, expect=True) == {}
    client.send(body(b"1"))
    assert client.reply()["entry"]["size"] == 1
    assert client.ask(COMMIT) == OK
    assert files_in(server.folder) == {"a": b"1"}


def test_an_abandoned_put_spares_the_rest(server, client):
    assert client.ask(upload("a", b"1")) == OK
    abandoned = sized(b"half") + sized(b"") + sized("{}")
    assert "abandoned" in client.call("put", abandoned, name="a", body=True)["message"]
    client.call("commit")
    assert files_in(server.folder) == {"a": b"1"}


@pytest.mark.parametrize(
    ("job", "header"),
    [
        ("stat", {}),
        ("stat", {"name": 1}),
        ("read", {"name": "a", "offset": -1}),
        ("read", {"name": "a", "length": True}),
        ("read", {"name": "a", "if_digest": "xyz"}),
        ("list", {"after": "\ud800"}),
        ("list", {"limit": 2**70}),
        ("put", {"name": "a"}),
        ("commit", {"id": "short"}),
        ("changes", {"cursor": []}),
    ],
)
def test_a_bad_field_is_an_error_that_spares_the_connection(client, job, header):
    assert client.call(job, **header)["error"] == "invalid-argument"
    assert client.call("stat", name="a")["error"] == "not-found"


@pytest.mark.parametrize(
    "field",
    [{"content_type": "a\r\nb: c"}, {"options": {"k": "v" * 5000}}, {"size": 2}],
)
def test_a_bad_put_is_read_to_its_end(client, field):
    assert put(client, "a", b"1", **field)["error"] == "invalid-argument"
    assert client.call("list")["entries"] == []


def test_a_bulky_page_is_shortened_to_fit(client):
    for number in range(400):
        put(client, f"{number:03}", b"", options={"k": "é" * 2000})
    client.call("commit")
    page, feed = client.call("list"), client.call("changes")
    assert page["next"] == page["entries"][-1]["name"] == "074"
    assert (len(feed["entries"]), feed["more"]) == (75, True)
