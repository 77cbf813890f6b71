"""Looks for races: ``python tests/stress.py [--runs N] [--busy] [PYTEST ARGUMENTS]``.

Each run takes the tests in another random order, and prints the seed that repeats it.
"""

import argparse
import contextlib
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile


def burn_processor():
    while True:
        pass


def burn_disk():
    """Write and sync without a pause, on the disk that the tests use."""
    block = os.urandom(1 << 20)
    with tempfile.TemporaryFile(buffering=0) as file:
        while True:
            file.seek(0)
            for _ in range(64):
                file.write(block)
            os.fsync(file.fileno())


@contextlib.contextmanager
def busy_machine():
    loads = [burn_disk, *[burn_processor] * os.cpu_count()]
    with contextlib.ExitStack() as cleanup:
        for load in loads:
            process = multiprocessing.Process(target=load, daemon=True)
            process.start()
            cleanup.callback(process.kill)
        yield


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--busy", action="store_true", help="load processors and disk")
    options, for_pytest = parser.parse_known_args()
    failed = []
    with busy_machine() if options.busy else contextlib.nullcontext():
        for seed in random.sample(range(10**6), options.runs):
            order = ["--random-order-bucket=global", f"--random-order-seed={seed}"]
            print(*order, flush=True)
            command = [sys.executable, "-m", "pytest", "-q", "-nauto", *order]
            if subprocess.call([*command, *for_pytest]):
                failed.append(seed)
    print(f"{options.runs - len(failed)} of {options.runs} runs passed")
    if failed:
        sys.exit(f"the seeds that failed: {' '.join(map(str, failed))}")


if __name__ == "__main__":
    main()
