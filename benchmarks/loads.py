"""Heavy work for a server, done by a client in a process of its own."""

import io
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import netfs
from benchmarks.lab import peak_memory


def elsewhere() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("forkserver"))


def upload(address: str, mebibytes: int, name: str = "large") -> None:
    block, left = os.urandom(1 << 20), mebibytes << 20

    def read(size: int) -> bytes:
        nonlocal left
        piece = block[: min(size, left)]
        left -= len(piece)
        return piece

    with netfs.connect(address) as conn:
        conn.upload(name, SimpleNamespace(read=read))


def there_and_back(address: str, mebibytes: int, stall: float) -> float:
    """Upload, and download with a stall half-way. Return this process's memory."""
    upload(address, mebibytes)
    received = 0

    def write(data: bytes) -> None:
        nonlocal received
        if received < mebibytes << 19 <= received + len(data):
            time.sleep(stall)
        received += len(data)

    netfs.connect(address).download("large", SimpleNamespace(write=write), retry=0)
    assert received == mebibytes << 20
    return peak_memory("self")


def transaction(address: str, count: int, prefix: str = "many") -> tuple[float, ...]:
    """Return the seconds for the uploads and for the commit, and the memory."""
    conn, started = netfs.connect(address), time.perf_counter()
    for number in range(count):
        conn.upload(
            f"{prefix}/{number // 1000}/{number}", io.BytesIO(b"%100d" % number)
        )
    sent = time.perf_counter()
    conn.commit()
    return sent - started, time.perf_counter() - sent, peak_memory("self")


def commits(address: str, seconds: float, batch: int) -> None:
    conn, deadline = netfs.connect(address), time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        with conn:
            for _ in range(batch):
                conn.upload(f"steady/{os.urandom(8).hex()}", io.BytesIO(bytes(4096)))
