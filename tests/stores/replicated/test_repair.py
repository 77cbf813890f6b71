"""Backends that have missed something, or lost it. Every server is a process."""

import io
import os
import shutil
import signal

import pytest

import netfs
from support.data import LARGE, content, eventually, files_in, rot
from support.fleet import ask, conflicts, healthy, served, states, store
from support.raw import OK, extended, upload
from support.relay import Relay, cut, once_after, once_at


def without_repair(relay):
    """Keep background repair from seeing the feed behind `relay`."""
    invalid = extended("feed", cursor=0)
    relay.up = lambda data: invalid if data[:1] == invalid[:1] else data


@pytest.mark.parametrize("quorum", ["1", "majority"])
def test_changes_that_a_backend_missed_survive_a_new_proxy(
    fleet, three, closing, quorum
):
    proxy = fleet.proxy("--quorum", quorum)
    store(proxy.conn, {"changed": b"old", "deleted": b"old", "kept": b"old"})
    three[0].stop()
    store(proxy.conn, {"changed": b"new", "deleted": None, "added": b"new"})
    proxy.stop()
    three[0].start()
    three[2].stop()
    expected = {"added": b"new", "changed": b"new", "kept": b"old"}
    without_repair(relay := closing(Relay(three[1].port)))
    proxy = fleet.proxy("--quorum", quorum, backends=[three[0], relay, three[2]])
    for _ in range(2):
        assert proxy.conn.read("changed") == b"new"
        assert not proxy.conn.exists("deleted")
        assert served(proxy.conn) == expected
    # With a majority, the first read has brought the whole commit to a second backend.
    assert (files_in(three[0].folder) == expected) == (quorum == "majority")
    three[2].start()
    fleet.converges(expected)


@pytest.mark.parametrize("quorum", ["1", "2"])
def test_a_stale_backend_has_no_veto_and_no_say(fleet, two, closing, quorum):
    proxy = fleet.proxy()
    store(proxy.conn, {"was a file": b"1", "was/a folder": b"1", "gone": b"1"})
    two[0].stop()
    store(proxy.conn, {"was a file": None, "was/a folder": None, "gone": None})
    store(proxy.conn, {"new": b"1"})
    proxy.stop()
    two[0].start()
    without_repair(relay := closing(Relay(two[1].port)))
    conn = fleet.proxy("--quorum", quorum, backends=[two[0], relay]).conn
    with pytest.raises(netfs.NameClash):
        store(conn, {"new/below": b"2"})
    with pytest.raises(netfs.ConditionFailed):
        conn.upload("new", io.BytesIO(b"2"), if_absent=True)
    store(conn, {"was a file/now a folder": b"2"})
    store(conn, {"was": b"2"})
    with conn:
        conn.upload("gone", io.BytesIO(b"2"), if_absent=True)
    relay.up = lambda data: data
    fleet.converges(
        {"was a file/now a folder": b"2", "was": b"2", "gone": b"2", "new": b"1"}
    )
    assert conflicts(two[0]) == conflicts(two[1]) == {}


def test_an_emptied_disk_is_refilled_and_deletes_nothing(fleet, two):
    proxy = fleet.proxy()
    files = {f"d/{n}": content(n) for n in range(300)} | {"big": content(LARGE)}
    store(proxy.conn, files)
    with proxy.conn as conn:
        conn.upload("run", io.BytesIO(b""), executable=True, options={"k": "v"})
    healthy(proxy)
    two[0].stop()
    shutil.rmtree(two[0].folder)
    two[0].start()
    assert served(proxy.conn) == files | {"run": b""}
    fleet.converges(files | {"run": b""})
    assert ask(two[0], "list")["entries"] == ask(two[1], "list")["entries"]
    assert os.access(two[0].folder / "run", os.X_OK)


def test_a_backend_restored_from_an_old_backup(fleet, two, tmp_path, configure):
    proxy = fleet.proxy()
    store(proxy.conn, {"changed": b"old", "deleted": b"old"})
    two[0].stop(signal.SIGTERM)
    shutil.copytree(two[0].folder, tmp_path / "backup")
    two[0].start()
    healthy(proxy)
    for number in range(5):
        store(proxy.conn, {"changed": b"%d" % number})
    store(proxy.conn, {"deleted": None})
    eventually(lambda: {b["behind"] for b in ask(proxy)["backends"]} == {0})
    for backend in two:
        backend.stop()
    shutil.rmtree(two[0].folder)
    (tmp_path / "backup").rename(two[0].folder)
    two[0].start()
    # This gets a change number that the other backend has seen before.
    store(configure(two[0]).connect(), {"after the restore": b"1"})
    two[1].start()
    fleet.converges({"changed": b"4", "after the restore": b"1"})


def test_a_backend_seeded_by_copying_anothers_folder(fleet, tmp_path, configure):
    original = fleet.backend("a")
    store(configure(original).connect(), {"a": b"1"})
    original.stop(signal.SIGTERM)
    shutil.copytree(original.folder, tmp_path / "b")
    original.start()
    store(configure(original).connect(), {"since the copy": b"1"})
    copy = fleet.backend("b")
    proxy = fleet.proxy("--quorum", "2")
    healthy(proxy)
    assert ask(copy)["store"] != ask(original)["store"]
    store(proxy.conn, {"b": b"2"})
    fleet.converges({"a": b"1", "since the copy": b"1", "b": b"2"})


@pytest.mark.parametrize("found_by", ["a read", "a scan", "a scrub"])
def test_files_removed_truncated_or_resurrected_by_hand(fleet, found_by):
    interval = "0.1" if found_by == "a scan" else "0"
    harmed, _ = (fleet.backend(name, "--scan-interval", interval) for name in "ab")
    proxy = fleet.proxy()
    files = {"removed": b"whole", "truncated": b"whole"}
    store(proxy.conn, files | {"deleted": b"1"})
    store(proxy.conn, {"deleted": None})
    (harmed.folder / "removed").unlink()
    os.truncate(harmed.folder / "truncated", 2)
    (harmed.folder.parent / "draft").write_bytes(b"back")
    (harmed.folder.parent / "draft").rename(harmed.folder / "deleted")
    if found_by == "a read":
        assert served(proxy.conn) == served(proxy.conn) == files
        assert not proxy.conn.exists("deleted")
    elif found_by == "a scrub":
        assert ask(proxy, "scrub")["damaged"] == []
    fleet.converges(files)
    assert conflicts(harmed) == {"truncated": b"wh", "deleted": b"back"}


def test_scrub_mends_what_it_can_and_names_the_rest(fleet, three):
    proxy = fleet.proxy()
    files = {f"{number:03}": b"content" for number in range(450)}
    store(proxy.conn, files)
    rot(three[0].folder / "001")
    rot(three[1].folder / "449")
    for backend in three:
        rot(backend.folder / "200")
    three[2].stop()
    after, steps = "", []
    while after is not None:
        steps.append(ask(proxy, "scrub", after=after))
        after = steps[-1]["next"]
    assert sum(step["files"] for step in steps) == 450
    assert [each for step in steps for each in step["damaged"]] == [
        {"name": "200", "damage": "corrupt"}
    ]
    assert steps[0]["unchecked"][0].startswith(three[2].address)
    assert (three[0].folder / "001").read_bytes() == b"content"
    assert (three[1].folder / "449").read_bytes() == b"content"


def test_a_file_that_is_lost_does_not_hold_up_its_commit(fleet, two):
    two[1].stop()
    proxy = fleet.proxy()
    store(proxy.conn, {"lost": b"1", "sound": b"1"})
    (two[0].folder / "lost").unlink()
    two[1].start()
    fleet.converges({"sound": b"1"})
    with pytest.raises(netfs.Damaged):
        proxy.conn.read("lost")
    (two[0].folder / "lost").write_bytes(b"1")
    eventually(lambda: ask(proxy, "stat", name="lost")["entry"].get("damage") is None)
    fleet.converges({"lost": b"1", "sound": b"1"})


def test_the_source_dies_during_repair(fleet, three, closing):
    three[2].stop()
    relays = [closing(Relay(backend.port)) for backend in three[:2]]
    proxy = fleet.proxy(backends=[*relays, three[2]])
    files = {"a": b"1", "big": content(LARGE), "z": b"1"}
    store(proxy.conn, files)

    def die(data, at):
        three[0].stop()
        cut(data, at)

    relays[0].down = once_after(2 << 20, die)
    three[2].start()
    eventually(lambda: ask(three[2])["files"])
    assert three[0].process.poll() is not None
    assert ask(three[2])["files"] == 3
    fleet.converges(files)


def test_repair_takes_a_partly_superseded_commit_with_its_successor(
    fleet, two, closing, raw
):
    relay = closing(Relay(two[1].port))
    healthy(proxy := fleet.proxy(backends=[two[0], relay]))
    two[1].stop()
    store(proxy.conn, {"a": b"1", "b": b"1"})
    store(proxy.conn, {"b": b"2", "c": b"2"})
    store(proxy.conn, {"unrelated": b"3"})
    proxy.stop()
    two[1].start()
    client = raw(two[1])
    assert client.ask(upload("c", b"holding the lock")) == OK
    proxy.start()
    eventually(lambda: files_in(two[1].folder))
    eventually(lambda: ask(proxy)["backends"][1]["behind"] == 3)
    assert files_in(two[1].folder) == {"unrelated": b"3"}
    eventually(lambda: ask(proxy)["problems"] == [f"{relay.address} is catching up"])
    client.close()
    fleet.converges({"a": b"1", "b": b"2", "c": b"2", "unrelated": b"3"})


def test_a_write_during_repair_succeeds_and_wins(fleet, two, closing):
    two[1].stop()
    relay = closing(Relay(two[1].port))
    proxy = fleet.proxy(backends=[two[0], relay])
    store(proxy.conn, {"a": b"being repaired", "b": b"1"})
    written = []

    def write(data, at):
        store(proxy.conn, {"a": b"by a client"})
        written.append(True)
        return data

    relay.up = once_at(b"\x2c\x00\x00\x00\x02{}", write)  # the repair's commit
    two[1].start()
    eventually(lambda: written)
    fleet.converges({"a": b"by a client", "b": b"1"})


def test_the_cost_of_repair_follows_what_was_missed(fleet, two, closing):
    proxy = fleet.proxy()
    files = {f"old/{number}": b"" for number in range(500)}
    store(proxy.conn, files)
    source = ask(two[0])["store"]
    end = f":{ask(two[0])['last_change']}:old/99"
    eventually(
        lambda: (ask(two[1], "cursor", source=source)["cursor"] or "").endswith(end)
    )
    two[1].stop()
    store(proxy.conn, {"missed": b"1"})
    eventually(lambda: ask(proxy)["backends"][1]["behind"] == 1)
    proxy.stop()
    two[1].start()
    relay, heard = closing(Relay(two[0].port)), []
    relay.down = lambda data: heard.append(data) or data
    fleet.proxy(backends=[relay, two[1]])
    fleet.converges(files | {"missed": b"1"})
    assert [data for data in heard if b'"cursor"' in data and b'"old/1"' in data] == []


def test_existing_folders_with_different_files(fleet, tmp_path):
    existing = {
        "a": {"only a": b"a", "same": b"same", "differs": b"older", "x": b"older file"},
        "b": {"only b": b"b", "same": b"same", "differs": b"newer", "x/y": b"newer"},
    }
    for age, (backend, files) in enumerate(existing.items()):
        for name, data in files.items():
            (path := tmp_path / backend / name).parent.mkdir(
                parents=True, exist_ok=True
            )
            path.write_bytes(data)
            os.utime(path, (1000 + age, 1000 + age))
    inode = (tmp_path / "a/same").stat().st_ino
    first, second = fleet.backend("a"), fleet.backend("b")
    proxy = fleet.proxy()
    assert proxy.conn.read("differs") == b"newer"
    expected = existing["b"] | {"only a": b"a"}
    fleet.converges(expected)
    eventually(lambda: ask(first, "list")["entries"] == ask(second, "list")["entries"])
    assert served(proxy.conn) == expected
    assert conflicts(first) == {"differs": b"older", "x": b"older file"}
    assert (tmp_path / "a/same").stat().st_ino == inode
    assert states(proxy) == ["up", "up"]


def test_two_proxies_do_not_both_copy_a_file(fleet, two, closing):
    two[1].stop()
    relay, sent = closing(Relay(two[1].port)), []
    relay.up = lambda data: sent.append(len(data)) or data
    proxies = [fleet.proxy(backends=[two[0], relay]) for _ in range(2)]
    store(proxies[0].conn, {"a": content(30 << 20)})
    two[1].start()
    for proxy in proxies:
        healthy(proxy)
    assert sum(sent) >> 20 == 30
