"""While requests fail, status, /healthz and the metrics say why."""

import contextlib
import errno
import io
import os
import resource
import shutil
import signal
import subprocess

import httpx
import pytest
import trio

import netfs
from netfs.stores.folder.catalog.damage import WriteFailed
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.health import watch
from netfs.stores.folder.health.space import DiskSpace
from support import mounts
from support.data import eventually, files_in
from support.fleet import ask, served, store
from support.kinds import KINDS
from support.processes import Endpoint
from support.servers import netfs_command
from support.stores import commit, opened
from support.web import metrics


class Watched:
    """A server process, seen in the three ways that an operator has."""

    def __init__(self, server, conn, client, folder):
        self.server, self.conn, self.client, self.folder = server, conn, client, folder

    def healthz(self):
        with contextlib.suppress(httpx.TransportError):  # a recovery closes connections
            return self.client.get("/healthz").status_code

    def objects(self, cause):
        eventually(lambda: self.healthz() == 503)
        status = netfs_command("status", "-h", self.server.address)
        assert status.returncode
        assert cause in (status.stdout + status.stderr).decode()
        found = metrics(self.client)
        assert (found["netfs_ready",], found["netfs_problems",] > 0) == (0, True)

    def refuses_writes(self, cause):
        with pytest.raises(netfs.NetfsError, match=f"(?i){cause}"):
            store(self.conn, {"refused": b"1"})
        self.conn.rollback()

    def resumes(self):
        def writes():
            try:
                store(self.conn, {"after": b"2"})
                return not ask(self.server)["problems"]
            except (netfs.NetfsError, OSError, AssertionError):
                return self.conn.rollback()

        eventually(writes)
        eventually(lambda: self.healthz() == 200)
        self.server.stop(signal.SIGKILL)
        self.server.start()
        assert served(self.conn).items() >= {("before", b"1"), ("after", b"2")}
        assert self.conn.stat("before").content_type == "a/b"
        assert not ask(self.server)["problems"]


@pytest.fixture
def watched(spawn, configure, web, closing, folder):
    def start(folder=folder):
        http = closing(Endpoint())
        (server := spawn("serve", folder, "--http", http.port)).http = http
        with configure(server).connect() as conn:
            conn.upload("before", io.BytesIO(b"1"), content_type="a/b")
        eventually(lambda: not ask(server)["journal"])
        return Watched(server, conn, web(server), folder)

    return start


def test_a_disk_that_goes_read_only(watched, tmp_path):
    with mounts.tmpfs(tmp_path / "disk", 16) as disk:
        it = watched(disk)
        subprocess.run(["mount", "--bind", "-o", "ro", disk, disk], check=True)
        try:
            it.refuses_writes("read-only")
            it.objects("read-only")
            assert it.conn.read("before") == b"1"
        finally:
            subprocess.run(["umount", "--lazy", disk], check=True)
        it.resumes()
        it.server.stop()


@pytest.mark.parametrize("what", ["full", "inodes"])
def test_a_disk_that_is_used_up(watched, tmp_path, what):
    options = "-t", "tmpfs", "-o", "size=16m,nr_inodes=100", "tmpfs"
    with mounts.mounted(tmp_path / "disk", *options) as disk:
        it = watched(disk / "data")
        (disk / "other").mkdir()
        with pytest.raises(OSError):
            for number in range(100):
                (disk / f"other/{number}").write_bytes(bytes((what == "full") << 20))
        it.refuses_writes("space")
        it.objects(what)
        shutil.rmtree(disk / "other")
        it.resumes()
        it.server.stop()


def test_a_process_without_descriptors_still_says_so(watched):
    it = watched()
    it.client.get("/metrics")
    pid, limit = it.server.process.pid, resource.RLIMIT_NOFILE
    before = resource.prlimit(pid, limit)
    used = set(map(int, os.listdir(f"/proc/{pid}/fd")))
    resource.prlimit(pid, limit, (min({*range(1000)} - used), before[1]))
    it.objects("out of file descriptors")
    resource.prlimit(pid, limit, before)
    it.resumes()


def test_a_limit_on_the_size_of_files(watched):
    it = watched()
    pid, limit = it.server.process.pid, resource.RLIMIT_FSIZE
    before = resource.prlimit(pid, limit)
    resource.prlimit(pid, limit, (100, before[1]))
    it.refuses_writes("too large")
    it.objects("files over 100 bytes")
    resource.prlimit(pid, limit, before)
    it.resumes()


@pytest.mark.parametrize("put_back", [os.rename, shutil.copy])
def test_a_catalog_that_is_taken_away_and_put_back(watched, tmp_path, put_back):
    it = watched()
    os.rename(catalog := it.folder / ".netfs/catalog.db", tmp_path / "away")
    it.objects("netfs check")
    it.refuses_writes("is gone")
    assert it.conn.read("before") == b"1"
    put_back(tmp_path / "away", catalog)
    it.resumes()


@pytest.mark.parametrize(
    "names", ["log.0 log.1", "catalog.db-wal", "lock format", "staging ballast"]
)
def test_other_state_that_is_removed_is_made_again(watched, names):
    it = watched()
    subprocess.run(["rm", "-r", *names.split()], cwd=it.folder / ".netfs", check=True)
    eventually(lambda: "the store is recovered" in it.server.log)
    it.resumes()


def test_a_catalog_that_is_overwritten_and_then_rebuilt_beside_the_server(watched):
    it = watched()
    for name in "catalog.db", "catalog.db-wal":
        (it.folder / ".netfs" / name).write_bytes(b"junk" * 4096)
    eventually(lambda: "cannot open" in it.server.log)
    it.objects("netfs check")
    with pytest.raises(netfs.StorageError, match="netfs check"):
        it.conn.read("before")
    eventually(lambda: not netfs_command("check", "--rebuild", it.folder).returncode)
    eventually(lambda: it.healthz() == 200)
    assert served(it.conn) == {"before": b"1"}


def test_a_folder_that_is_removed_is_not_started_afresh(watched):
    it = watched()
    it.folder.rename(it.folder.with_name("away"))
    it.objects("is gone")
    assert not it.folder.exists()


def failing(code):
    def call(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return call


async def problems(store):
    status = await store.status()
    assert status["impaired"] == bool(status["problems"])
    return " ".join(status["problems"])


async def test_a_quota_is_a_full_disk(folder, monkeypatch):
    def over_quota(self):
        raise WriteFailed("the catalog cannot be written")

    async with opened(folder) as store:
        await commit(store, {"a": b"1"})
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", failing(errno.EDQUOT))
            patch.setattr(CatalogWriter, "commit", over_quota)
            with pytest.raises(netfs.NoSpace, match="quota"):
                await commit(store, {"b": b"2"})
            await store.checkpointer.checkpoint()
            assert "quota is used up" in await problems(store)
        await store.checkpointer.checkpoint()
        assert await problems(store) == ""
        await commit(store, {"c": b"3"})


async def test_a_log_that_cannot_be_synced(folder, monkeypatch):
    async with opened(folder) as store:
        with monkeypatch.context() as patch:
            patch.setattr(store.log, "sync", failing(errno.EIO))
            patch.setattr(store.log, "probe", failing(errno.EIO))
            with pytest.raises(netfs.StorageError):
                await commit(store, {"a": b"1"})
            assert "Input/output error" in await problems(store)
        assert await problems(store) == ""


async def test_a_halted_folder_asks_for_recovery_once_its_disk_works(
    folder, monkeypatch
):
    monkeypatch.setattr(watch, "RECOVER_AFTER", 0)
    async with opened(folder) as store:
        await commit(store, {"a": b"1"})
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", failing(errno.EIO))
            await store.checkpointer.checkpoint()
            assert "sync failed" in await problems(store)
            assert not store.health.needs_recovery.is_set()
        reopen = await store.until_recovery_is_due()
    async with reopen() as store:
        await commit(store, {"b": b"2"})
    assert files_in(folder) == {"a": b"1", "b": b"2"}


async def test_no_threads(folder, monkeypatch):
    async def refuse(*args, **kwargs):
        raise RuntimeError("can't start new thread")

    async with opened(folder) as store:
        with monkeypatch.context() as patch:
            patch.setattr(trio.to_thread, "run_sync", refuse)
            assert "out of threads" in await problems(store)
        assert await problems(store) == ""


async def test_a_file_that_cannot_be_read_is_named(folder, monkeypatch):
    async with opened(folder) as store:
        await commit(store, {"a": b"1"})
        await store.checkpointer.checkpoint()
        with monkeypatch.context() as patch:
            patch.setattr(store.tree, "open", failing(errno.EACCES))
            with pytest.raises(netfs.StorageError):
                await store.begin().read("a")
            named = (await store.status())["problems"]
            assert named == ["cannot read 'a': Permission denied"]
        assert await problems(store) == ""


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_proxy_is_not_ready_without_enough_backends_that_take_writes(
    kind, start_server, web, monkeypatch
):
    client = web(server := start_server(kind=kind, http=True))
    with monkeypatch.context() as patch:
        patch.setattr(DiskSpace, "probe", failing(errno.EROFS))
        eventually(lambda: client.get("/healthz").status_code == 503)
        assert any("read-only" in each for each in server.status()["problems"])
    eventually(lambda: client.get("/healthz").status_code == 200)
