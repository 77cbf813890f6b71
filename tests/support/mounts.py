"""Small file systems of our own, where the machine lets us mount them."""

import contextlib
import subprocess

import pytest

from support import programs


@contextlib.contextmanager
def mounted(point, *arguments):
    point.mkdir()
    programs.require("mount")
    done = subprocess.run(["mount", *arguments, point], capture_output=True, text=True)
    if done.returncode:
        pytest.skip("mounting is not permitted; run as root, outside a container")
    try:
        yield point
    finally:
        subprocess.run(["umount", "--lazy", point], check=True)


def tmpfs(point, megabytes):
    return mounted(point, "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs")


def make_ext4(image, megabytes):
    programs.require("mkfs.ext4")
    with open(image, "wb") as file:
        file.truncate(megabytes << 20)
    eager = "lazy_itable_init=0,lazy_journal_init=0"
    subprocess.run(["mkfs.ext4", "-q", "-E", eager, image], check=True)


def ext4(point, image):
    # Nothing is written back in the background, or as a favour on a rename.
    return mounted(point, "-o", "loop,commit=600,noauto_da_alloc", image)
