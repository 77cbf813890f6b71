"""Only the changed chunks of a large file travel, and a transfer resumes."""

import contextlib
import random

import pytest

from netfs.core import chunks
from netfs.protocol.wire import Job
from netfs.registry import Registry
from netfs.registry.server.service import RegistrySettings
from netfs.trees import checkout, copy, sync
from support.data import content, digest, eventually, files_in, rot
from support.fleet import ask
from support.kinds import KINDS
from support.raw import Raw
from support.relay import Relay
from support.security import FULL, WEB, with_keys
from support.trees import write

OLD = content(9 << 20)
NEW = OLD[: 5 << 20] + b"inserted" + OLD[5 << 20 :]
LITTLE = len(NEW) // 20


class Stop(Exception):
    """Interrupts a transfer."""


@pytest.fixture
def wire(closing):
    """Returns an address for a server, and a list that gets each piece's size."""

    def wire(server):
        relay, sizes = closing(Relay(server.port)), []
        relay.up = relay.down = lambda data: sizes.append(len(data)) or data
        return relay.address, sizes

    return wire


def interrupted(source, dest, has_arrived=lambda: True):
    def stop(stage, done, total):
        if stage == "transferring" and done >= 6 << 20:
            eventually(has_arrived)
            raise Stop

    with pytest.raises(Stop):
        copy(source, dest, progress=stop)


@pytest.mark.parametrize("kind", KINDS)
def test_an_insertion_moves_little_and_a_transfer_resumes(
    start_server, wire, tmp_path, kind
):
    address, sizes = wire(server := start_server(kind=kind))
    url, here, there = f"netfs://{address}/", tmp_path / "here", tmp_path / "there"

    def has_arrived():  # what is still in a socket's buffer may be lost
        staged = tmp_path.glob("**/.netfs/staging/*")
        return any(path.stat().st_size >= 2 << 20 for path in staged)

    interrupted(write(here, {"big": OLD}), url, has_arrived)
    note = digest(chunks.note_of_interruption(digest(OLD)))
    eventually(lambda: not ask(server, "missing", digests=[note])["missing"])
    assert copy(here, url).transferred_bytes <= 7 << 20
    interrupted(url, there)
    assert copy(url, there).transferred_bytes <= 3 << 20
    assert files_in(there) == {"big": OLD}

    write(here, {"big": NEW})
    for ends in (here, url), (url, there):
        sizes.clear()
        assert 0 < copy(*ends).transferred_bytes < sum(sizes) < LITTLE
    assert files_in(there) == {"big": NEW}


def test_other_names_and_neighbouring_prefixes_give_chunks_too(
    start_server, tmp_path, folder, wire
):
    address, sizes = wire(start_server(registry=RegistrySettings("assets")))
    here, url, registry = tmp_path / "here", f"netfs://{address}/a", Registry(address)
    sync(write(here, {"big": OLD}), url)
    checkout("one", here, server=address)
    registry.publish(here, "project", "asset")
    for number, send in enumerate(
        [
            lambda: checkout("two", here, server=address),
            lambda: registry.publish(here, "project", "asset"),
            lambda: sync(here),
            lambda: sync((here / "big").rename(here / "renamed").parent),
        ]
    ):
        write(here, {"big": NEW + bytes(number)})
        sizes.clear()
        send()
        assert sum(sizes) < LITTLE
    registry.close()
    assert files_in(folder / "a") == {"renamed": NEW + bytes(3)}


def test_random_edits_arrive_whole(server, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "WINDOW", 600_000)
    rng, data = random.Random(0), OLD[: 3 << 20]
    url = f"netfs://{server.address}/"
    for _ in range(6):
        a, b, c = sorted(rng.sample(range(len(data)), 3))
        data = data[b:c] + rng.randbytes(99) + data[:a] + bytes(a // 2) + data[a:]
        copy(write(tmp_path / "here", {"big": (data := data[: 3 << 20])}), url)
        copy(url, tmp_path / "there")
        assert files_in(tmp_path / "there") == {"big": data}


def test_a_damaged_basis_or_start_only_costs_the_saving(server, tmp_path, folder):
    url, here, there = f"netfs://{server.address}/", tmp_path / "a", tmp_path / "b"
    copy(write(here, {"big": OLD}), url)
    (folder / "big").chmod(0o644)
    rot(folder / "big")
    copy(write(here, {"big": OLD[:1] + b"?" + NEW}), url)
    copy(write(here, {"big": NEW}), url)
    interrupted(url, there)
    rot(there / ".netfs/stage" / digest(NEW))
    copy(url, there)
    assert files_in(there) == files_in(folder) == {"big": NEW}


def test_chunks_tell_nothing_of_what_may_not_be_read(start_server, tmp_path):
    server = start_server(authenticator=with_keys(tmp_path))
    here = write(tmp_path / "here", {"private/there": OLD})
    copy(here, f"netfs://{server.address}/", token=FULL)

    def answers(name, data):
        which = {"sha512": digest(data), "size": len(data), "length": 9}
        target = {"sha512": digest(b"x"), "size": 99}
        with contextlib.closing(Raw(server.port)) as client:
            client.call("hello", version=1, token=WEB)
            return [
                client.call(job, **request)["error"]
                for source in (which, which | {"name": name})
                for job, request in [
                    (Job.CHUNKS, source | {"average": chunks.FINEST}),
                    (Job.APPEND, target | {"source": source}),
                ]
            ]

    assert answers("private/there", OLD) == answers("private/absent", NEW)
    assert answers("private/there", OLD) == 2 * ["not-found"] + 2 * ["access-denied"]
