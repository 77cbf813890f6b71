"""Files in a setgid folder get its group, however they arrive."""

import io
import os
from unittest import mock

import pytest

from netfs.stores.folder.commitlog import checkpoint
from support.data import content, files_in, staged
from support.pool import pooled, share
from support.stores import commit, contents, opened

pytestmark = pytest.mark.skipif(os.geteuid(), reason="only root can give files away")
TEAM, OWN, BIG = 4321, os.getegid(), content(70_000)


@pytest.fixture
def team(folder):
    (folder / "team").mkdir(parents=True)
    os.chown(folder / "team", -1, TEAM)
    (folder / "team").chmod(0o2775)
    return folder / "team"


def groups(folder):
    return {name: (folder / name).stat().st_gid for name in files_in(folder)}


def test_uploads_get_the_group(team, folder, conn):
    names = ["team/a", "team/b", "team/b", "team/new/deep/c", "outside"]
    for data in b"small", BIG:
        for name in names:
            conn.upload(name, io.BytesIO(data))
            conn.commit()
        assert groups(folder) == dict.fromkeys(names, TEAM) | {"outside": OWN}


@pytest.mark.parametrize("data", [b"small", BIG], ids=len)
async def test_a_link_gets_the_group_and_other_names_keep_theirs(team, folder, data):
    async with opened(folder) as store:
        await share(store, data, "before")
        await share(store, data, "team/a", "team/new/b", "beside")
        assert set((await contents(store)).values()) == {data}
        assert groups(folder) == {
            **dict.fromkeys(["before", "beside"], OWN),
            **dict.fromkeys(["team/a", "team/new/b"], TEAM),
        }
        assert (pooled(folder, data).stat().st_nlink, staged(folder)) == (3, [])


async def test_a_replay_gives_the_group(team, folder, monkeypatch):
    monkeypatch.setattr(checkpoint, "CHECKPOINT_INTERVAL", 1e6)
    files = {"team/a": b"small", "team/new/b": BIG}
    async with opened(folder) as store:
        with mock.patch.object(store.tree, "place", side_effect=OSError(5, "")):
            await commit(store, files)
        assert files_in(folder) == {}
    async with opened(folder):
        assert groups(folder) == dict.fromkeys(files, TEAM)


async def test_a_repair_gives_the_group(team, folder, tmp_path):
    async with opened(tmp_path / "source") as source, opened(folder) as store:
        await commit(source, {"team/a": b"1"})
        entry, replica = await source.begin().stat("team/a"), store.begin().replica()
        await replica.join(False)
        upload = replica.copy(entry, True)
        await upload.write(b"1")
        await upload.finish(entry.sha512)
        replica.note(entry.stamp, ["team/a"])
        await replica.repair()
        assert groups(folder) == {"team/a": TEAM}


async def test_a_group_that_cannot_be_set_is_logged_once(team, folder, caplog):
    async with opened(folder) as store:
        with mock.patch.object(os, "chown", side_effect=PermissionError(1, "no")):
            await commit(store, {"team/a": b"1", "team/b": BIG})
            await share(store, b"2", "team/c")
        assert await contents(store) == {"team/a": b"1", "team/b": BIG, "team/c": b"2"}
        assert ((team / "c").stat().st_nlink, staged(folder)) == (2, [])
    assert caplog.text.count(f"the group {TEAM}") == 1
