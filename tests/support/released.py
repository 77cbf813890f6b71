"""The last release, from the project's history."""

import io
import os
import subprocess
import sys
import tarfile

import pytest

from support import programs

COMMIT = "55f7e14"


def release(place):
    """Unpack it, and return the arguments of ``spawn`` that run it."""
    done = subprocess.run(
        [programs.require("git"), "archive", COMMIT, "netfs"],
        cwd=programs.ROOT,
        capture_output=True,
    )
    if done.returncode:
        pytest.skip(f"the release {COMMIT} is not in this clone's history")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(place)
    env = os.environ | {"PYTHONPATH": str(place)}
    return {"program": sys.executable, "env": env, "cwd": place}
