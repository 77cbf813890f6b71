"""What the test command does about a program that is missing."""

import os
import subprocess
import sys

import pytest

from support import programs

TESTS = """
import pytest
from support import programs

programs.find = lambda name: None

def test_plain(): pass

@pytest.mark.needs("etcd")
@pytest.mark.parametrize("number", range(2))
def test_marked(number): pass

def test_asking(): programs.require("rclone")

def test_other(): pytest.skip("only root can do this")
"""


def run_without_programs(place, ci):
    (place / "test_some.py").write_text(TESTS)
    settings = {
        "CI": ci,
        "PYTHONPATH": str(programs.ROOT / "tests"),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    command = [sys.executable, "-m", "pytest", "-p", "support.skips", "-c", os.devnull]
    return subprocess.run(
        [*command, "--rootdir", place, place],
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )


def test_the_run_ends_with_what_was_not_tested_and_how_to_get_it(tmp_path):
    done = run_without_programs(tmp_path, ci="")
    assert done.returncode == 0
    summary = done.stdout.partition("NOT TESTED")[2]
    assert "2 tests skipped: no usable etcd was found, to test the cluster" in summary
    assert "Debian's etcd-server" in summary
    assert "1 test skipped: no usable rclone" in summary
    assert "1 test skipped: only root can do this" in summary


def test_in_ci_a_missing_program_is_a_failure(tmp_path):
    done = run_without_programs(tmp_path, ci="true")
    assert done.returncode == 1
    assert "1 failed, 1 passed, 1 skipped, 2 errors" in done.stdout
    assert "no usable etcd" in done.stdout


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Makes shell scripts that are alone on the PATH."""

    def make(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\nPATH=/usr/bin:/bin\n{script}\n")
        (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(programs, "TOOLS", tmp_path / "tools")
    return make


def test_a_version_that_will_not_do_counts_as_missing(commands):
    commands("rclone", "echo unknown command")
    assert programs.find.__wrapped__("rclone") is None
    commands("rclone", "echo ' --auth-key'")
    assert programs.find.__wrapped__("rclone")


def test_a_failed_fetch_says_why_for_each_source(commands):
    commands("apt-get", "echo 'E: no network' >&2; exit 100")
    assert programs.fetch("etcd") == (
        "Debian: E: no network; conda-forge: there is no micromamba"
    )


def test_a_program_from_debian_gets_the_libraries_that_are_missing(commands):
    commands(
        "apt-get",
        """case "$*" in
        *install*) printf 'Inst liblua (5.3)\\nInst adduser (3)\\n';;
        *'download haproxy liblua') touch both.deb;;
        esac""",
    )
    commands(
        "dpkg",
        """mkdir -p usr/sbin usr/lib; echo HAProxy > usr/lib/liblua.so.0
        printf '#!/bin/sh\\ncat "$LD_LIBRARY_PATH/liblua.so.0"' > usr/sbin/haproxy
        chmod +x usr/sbin/haproxy""",
    )
    for helper in "cat", "dirname", "readlink":
        commands(helper, f'{helper} "$@"')
    assert programs.fetch("haproxy") is None
    assert programs.find.__wrapped__("haproxy") == str(programs.TOOLS / "bin/haproxy")
