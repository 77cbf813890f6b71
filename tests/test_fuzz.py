"""A quick, seeded run of the fuzzer's targets, which can still fail."""

import subprocess
import sys
from pathlib import Path


def run(code):
    """In a process of its own, since the targets' server runs until the end."""
    command = [sys.executable, "-c", f"import fuzz\n{code}"]
    return subprocess.run(command, cwd=Path(__file__).parent, capture_output=True)


def test_each_target_takes_its_seeds_and_inputs_near_them():
    done = run(
        "import itertools, random\n"
        "for target, seeds in fuzz.TARGETS.values():\n"
        "    near = itertools.islice(fuzz.mutations(seeds, random.Random(0)), 300)\n"
        "    for data in *seeds, *near: target(data)"
    )
    assert done.returncode == 0, done.stderr.decode()[-1500:]


def test_a_bug_in_a_job_is_noticed():
    done = run("fuzz.fields.prefix = lambda header: 1 / 0; fuzz.jobs(b'\\x12{}')")
    assert b"ZeroDivisionError" in done.stderr
