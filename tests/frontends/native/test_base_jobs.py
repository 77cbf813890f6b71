"""The five jobs of score.netfs, byte for byte."""

import os
import struct

import pytest

from support.data import LARGE, LONGEST, content, eventually, files_in, staged
from support.raw import (
    COMMIT,
    ERROR,
    NOT_FOUND,
    OK,
    PREPARE,
    REFUSED,
    ROLLBACK,
    download,
    sized,
    upload,
)

ABC = (  # the SHA-512 of "abc", from FIPS 180
    "ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a"
    "2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f"
)


def test_golden_bytes(server, raw):
    client = raw(server)
    client.send(
        bytes.fromhex(f"01 00000003 612f62 0000000000000003 616263 {ABC} 03 04")
    )
    assert client.take(3).hex() == "010101"
    mtime = int((server.folder / "a/b").stat().st_mtime)
    client.send(bytes.fromhex("05 02 00000003 612f62 02 00000001 78"))
    assert client.take(81) == bytes.fromhex(
        f"01 0000000000000003 616263 {ABC} {mtime:08x} 03"
    )


@pytest.mark.parametrize("size", [0, 1, LARGE])
def test_a_file_is_visible_to_others_only_after_the_commit(server, raw, size):
    writer, reader = raw(server), raw(server)
    assert reader.fetch(LONGEST) == NOT_FOUND
    assert writer.ask(upload(LONGEST, content(size))) == OK
    assert writer.ask(PREPARE) == OK
    assert reader.fetch(LONGEST) == REFUSED
    assert writer.fetch(LONGEST) == content(size)
    assert writer.ask(COMMIT) == OK
    assert reader.fetch(LONGEST) == content(size)
    assert files_in(server.folder) == {LONGEST: content(size)}


@pytest.mark.parametrize(
    "refused",
    [
        upload("../escape", content(LARGE)),
        upload(".netfs/format", b"2"),
        upload(LONGEST + "x", b""),
        upload(b"\xff", b"x"),
        upload("", b"x"),
        upload("x" * 65536, b"x"),
        upload("kept/below", b"x"),
        upload("kept", b"x", sha512=bytes(64)),
    ],
    ids=range(8),
)
def test_a_refused_upload_is_answered_once_and_spares_the_rest(server, raw, refused):
    client = raw(server)
    client.send(upload("kept", b"1") + refused + COMMIT + download("absent"))
    assert client.take(4) == OK + REFUSED + OK + NOT_FOUND
    assert files_in(server.folder) == {"kept": b"1"}


def test_the_connection_goes_on_after_a_rollback(server, raw):
    client = raw(server)
    client.send(upload("a", b"1") + ROLLBACK + upload("b", b"2") + COMMIT)
    assert client.take(3) == OK * 3
    assert files_in(server.folder) == {"b": b"2"}


def test_prepare_then_disconnect_leaves_no_trace(server, raw):
    client = raw(server)
    client.send(upload("a/b", b"1") + upload("c", content(LARGE)) + PREPARE)
    assert client.take(3) == OK * 3
    client.close()
    eventually(lambda: server.status()["connections"] == 0)
    assert os.listdir(server.folder) == [".netfs"]
    assert (staged(server.folder), server.status()["locks"]) == ([], 0)


@pytest.mark.parametrize(
    "bad",
    [
        b"\x09",
        b"GET / HTTP/1.1\r\n\r\n",
        b"\x01" + struct.pack("!i", -1),
        b"\x02" + struct.pack("!i", 65537),
        b"\x01" + sized("b") + struct.pack("!q", -1),
        b"\x01" + sized("b") + struct.pack("!q", 2**40 + 1),
    ],
)
def test_a_broken_request_gets_the_error_status_and_a_close(server, raw, bad):
    client, bystander = raw(server), raw(server)
    assert client.ask(upload("a", b"1")) == OK
    assert client.ask(bad) == ERROR
    assert client.closed()
    assert bystander.ask(upload("a", b"2")) == OK


@pytest.mark.parametrize(("mtime", "sent"), [(2**32, 2**31 - 1), (-5, -5)])
def test_an_mtime_is_clamped_to_an_int32(server, raw, mtime, sent):
    (server.folder / "a").write_bytes(b"1")
    os.utime(server.folder / "a", (mtime, mtime))
    client = raw(server)
    assert (client.fetch("a"), client.mtime) == (b"1", sent)


def test_folders_are_not_found_and_bad_names_are_errors(server, raw):
    client = raw(server)
    client.send(upload("a/b", b"1") + COMMIT)
    assert client.take(2) == OK * 2
    assert [client.fetch(name) for name in ("a", "a/b/c")] == [NOT_FOUND] * 2
    assert [client.fetch(name) for name in ("../x", ".netfs/format")] == [ERROR] * 2
