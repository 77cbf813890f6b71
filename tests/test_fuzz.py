"""The fuzzer's targets still run, on the inputs that it starts from."""

import subprocess
import sys
from pathlib import Path


def test_each_target_takes_its_seeds():
    code = (
        "import fuzz; print(len([f(s) for f, ss in fuzz.TARGETS.values() for s in ss]))"
    )
    # In a process of its own, since its server runs until the end.
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=Path(__file__).parent
    )
    assert int(printed) > 0
