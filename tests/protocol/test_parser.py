import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from netfs import errors
from netfs.core.records import Attributes, Entry
from netfs.protocol import fields, wire
from netfs.protocol.parser import (
    Data,
    End,
    Reply,
    ReplyParser,
    Request,
    RequestParser,
    whole_message,
)
from netfs.protocol.wire import Job, Status
from support import raw
from support.data import digest


def parse(parser, pieces):
    """Return the events, with each run of content joined."""
    events = []
    for piece in pieces:
        parser.feed(piece)
        while (event := parser.next_event()) is not None:
            if not isinstance(event, Data):
                events.append(event)
            elif isinstance(events[-1], bytes):
                events[-1] += event.data
            else:
                events.append(bytes(event.data))
    return events


def split(data, cuts):
    edges = [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [data[edges[i] : edges[i + 1]] for i in range(len(edges) - 1)]


def uploaded(name, data):
    request = Request(Job.UPLOAD, {"name": name, "size": len(data), "body": True})
    return raw.upload(name, data), [request, data, End({"sha512": digest(data)})]


def put(name, data):
    request = Request(Job.PUT, {"name": name, "body": True})
    sent = raw.extended("put", name=name, body=True) + raw.body(data)
    return sent, [request, data, End({"sha512": digest(data)})]


requests = st.one_of(
    st.builds(uploaded, st.binary(), st.binary()),
    st.builds(put, st.text(), st.binary()),
    st.binary().map(lambda n: (raw.download(n), [Request(Job.DOWNLOAD, {"name": n})])),
    st.sampled_from([3, 4, 5]).map(lambda job: (bytes([job]), [Request(job, {})])),
)


@given(st.lists(requests, max_size=5), st.lists(st.integers(0, 999)))
def test_requests_parse_alike_however_they_are_split(messages, cuts):
    stream = b"".join(sent for sent, _ in messages)
    expected = [event for _, events in messages for event in events if event != b""]
    for pieces in ([stream], split(stream, cuts), split(stream, range(len(stream)))):
        parser = RequestParser(1000)
        assert parse(parser, pieces) == expected
        assert parse(parser, [b"\x04"]) == [Request(Job.BASE_COMMIT, {})]


@given(st.sampled_from([*Job, 0, 255]), st.binary(), st.booleans())
def test_garbage_raises_only_our_errors(job, data, framed):
    data = raw.sized(data) if framed else data
    replies = ReplyParser()
    replies.expect(job)
    for parser, first in ((RequestParser(1000), job), (replies, Status.OK)):
        try:
            parse(parser, [bytes([first]) + data])
        except (errors.ProtocolError, errors.LimitExceeded):
            with pytest.raises(errors.ProtocolError):
                parser.next_event()
        else:
            assert not parser.has_input


@pytest.mark.parametrize(
    ("start", "why"),
    [
        (b"\x06", "unknown job"),
        (b"\x01" + struct.pack("!i", -1), "negative"),
        (b"\x02" + struct.pack("!i", 65537), "over 65536"),
        (b"\x01" + raw.sized("a") + struct.pack("!q", -1), "negative"),
        (b"\x01" + raw.sized("a") + struct.pack("!q", 1001), "max-file-size"),
        (b"\x11" + struct.pack("!i", 2**31 - 1), "over 65536"),
        (b"\x11" + raw.sized("[]"), "not a JSON object"),
        (b"\x11" + raw.sized("[" * 60000), "not JSON"),
        (raw.extended("put", size=1001), "max-file-size"),
        (raw.extended("put", size=1001, generated=True), "max-file-size"),
        (raw.extended("registry", body=True) + struct.pack("!i", 65 << 20), "list"),
        (raw.extended("put", body=True) + struct.pack("!i", 1001), "max-file-size"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_a_bad_request_is_refused_before_the_rest_arrives(start, why):
    with pytest.raises(errors.NetfsError, match=why):
        parse(RequestParser(1000), [start])


@pytest.mark.parametrize("job", [Job.REGISTRY, Job.VOTE])
def test_a_list_is_not_held_to_the_size_of_a_file(job):
    sent = raw.extended(job, body=True) + raw.body(bytes(1001))
    assert parse(RequestParser(1000), [sent])[1] == bytes(1001)


@pytest.mark.parametrize("step", [1, 1000])
def test_replies(step):
    stream = b"\x01" + struct.pack("!q", 2) + b"hi" + bytes(64) + struct.pack("!i", -5)
    stream += b"\x03" + b"\x10\x10\x01" + raw.sized('{"body":true}') + raw.body(b"ho")
    parser = ReplyParser()
    for job in (Job.DOWNLOAD, Job.DOWNLOAD, Job.READ):
        parser.expect(job)
    assert parse(parser, split(stream, range(0, len(stream), step))) == [
        *(Reply(1, {"size": 2}), b"hi", End({"sha512": "00" * 64, "mtime": -5})),
        Reply(3, {}),
        *(Reply(1, {"body": True}), b"ho", End({"sha512": digest(b"ho")})),
    ]
    with pytest.raises(errors.ProtocolError, match="without being asked"):
        parse(parser, [b"\x01"])


def test_base_requests_are_these_bytes():
    assert wire.upload_head("é", 2).hex(" ") == (
        "01 00 00 00 02 c3 a9 00 00 00 00 00 00 00 02"
    )
    assert wire.download_request("a/b").hex(" ") == "02 00 00 00 03 61 2f 62"


def test_an_entry_survives_the_wire_and_unknown_fields_are_ignored():
    entry = Entry("a", 1, digest(b"x"), 5, "1f", Attributes("a/b", {"k": "v"}, True))
    for each in (entry, Entry("a", 0, "", 5, "1f")):
        assert fields.read_entry(fields.write_entry(each) | {"later": 1}) == each


def test_a_peers_message_cannot_drive_the_terminal():
    error = fields.read_error({"error": "later", "message": "\x1b[2J\n"})
    assert type(error) is errors.NetfsError
    assert str(error).isprintable()


@given(
    st.sampled_from([None, b"", b"content"]),
    st.lists(st.tuples(st.integers(0, 250), st.binary(max_size=2)), max_size=2),
)
def test_the_short_cut_never_disagrees_with_the_parser(data, edits):
    message = raw.extended("put", name="a", body=data is not None)
    message += b"" if data is None else raw.body(data)
    for at, new in edits:
        at = 1 + at % len(message)
        message = message[:at] + new + message[at + 1 :]
    found = whole_message(message, wire.MAX_REQUEST_HEADER)
    assert found or edits
    if found:
        header, content, trailer = found
        rest = [] if content is None else [*filter(None, [content]), End(trailer)]
        parser = RequestParser(100)
        assert parse(parser, [message]) == [Request(Job.PUT, header), *rest]
        assert not parser.has_input
