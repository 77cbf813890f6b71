import threading

import pytest

from netfs.util import hashing
from support.data import content, digest

PIECES = [content(size) for size in (1 << 20, 5, 2 << 20, 1 << 20, 0, 600_000)]


def hashed():
    hasher = hashing.Hasher()
    for piece in PIECES:
        hasher.update(piece)
    return hasher.hexdigest()


@pytest.mark.parametrize("cores", [0, 1, 4])
def test_pieces_are_hashed_in_order_however_many_cores_are_spare(monkeypatch, cores):
    monkeypatch.setattr(hashing, "_permits", [None] * cores)
    assert hashed() == digest(b"".join(PIECES))
    assert len(hashing._permits) == cores


def test_hashing_works_when_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(hashing, "_permits", [None])
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert hashed() == digest(b"".join(PIECES))
    assert hashing._permits == [None]
