"""The benchmarks still run. Their figures are not judged here."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.etcd import needs_etcd

QUICK = ["--rounds", "1", "--seconds", "0.05", "--scale", "0.002"]


@pytest.mark.parametrize(
    ("suites", "rows"),
    [
        ("peers worker aio", ["proxy + 3, 16 clients", "get, hit", "asyncio tasks"]),
        ("trees tree-memory", ["one file changed", "sync into a new folder"]),
        ("http s3 s3-listing", ["GET 256 KiB", "multipart upload", "100 prefixes"]),
        ("access-log", ["read 4 KiB, 16 clients", "commit 4 KiB, 1 client"]),
        ("backup", ["backup, 1% changed", "check --rebuild"]),
        pytest.param("cluster", ["plain proxy"], marks=needs_etcd),
        pytest.param("cluster-scale", ["deletes", "change feed"], marks=needs_etcd),
        ("connections transaction latency", ["200  ", "syncs that take 200 ms"]),
    ],
)
def test_suites_print_their_tables(suites, rows, old, tmp_path):
    printed = subprocess.check_output(
        [
            sys.executable,
            "-m",
            "benchmarks",
            *suites.split(),
            *QUICK,
            "--folder",
            tmp_path,
        ],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"SCORE_NETFS_VENV": str(old.parent)},
        text=True,
    )
    assert [row for row in rows if row not in printed] == []
    assert not os.listdir(tmp_path)
