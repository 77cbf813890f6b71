"""What may take long stays off the event loop."""

import os
import threading

import pytest

from netfs.stores.folder.commitlog import writer
from support.stores import commit, opened


@pytest.fixture
def on_loop(monkeypatch):
    """For each rename, whether the loop's thread made it."""
    seen, rename = [], os.rename

    def watched(source, name, **where):
        if where:
            seen.append(threading.current_thread() is threading.main_thread())
        rename(source, name, **where)

    monkeypatch.setattr(os, "rename", watched)
    monkeypatch.setattr(writer, "_SLOW", 1000)
    return seen


async def test_only_a_few_new_files_are_moved_on_the_loop(folder, on_loop):
    async with opened(folder) as store:
        for names in (["a"], ["a"], ["d/" * 100 + "a"], list("123456789"), ["b/c"]):
            await commit(store, dict.fromkeys(names, b"1"))
    assert on_loop == [True, False, False, *[False] * 9, True]


async def test_once_the_disk_was_slow_the_thread_takes_over(
    folder, on_loop, monkeypatch
):
    monkeypatch.setattr(writer, "_SLOW", 0)
    monkeypatch.setattr(writer, "_SLOW_FACTOR", 10**12)
    async with opened(folder) as store:
        for name in "abc":
            await commit(store, {name: b"1"})
    assert on_loop == [True, False, False]
