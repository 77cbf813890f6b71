"""The fuzzer's targets still run, and can still fail."""

import subprocess
import sys
from pathlib import Path


def run(code):
    """In a process of its own, since the targets' server runs until the end."""
    command = [sys.executable, "-c", f"import fuzz\n{code}"]
    return subprocess.run(command, cwd=Path(__file__).parent, capture_output=True)


def test_each_target_takes_its_seeds():
    done = run("for target, seeds in fuzz.TARGETS.values(): list(map(target, seeds))")
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_bug_in_a_job_is_noticed():
    done = run("fuzz.fields.prefix = lambda header: 1 / 0; fuzz.jobs(b'\\x12{}')")
    assert b"ZeroDivisionError" in done.stderr
