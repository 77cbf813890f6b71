"""The examples in the manual."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, heading, server):
    """Return the code blocks under a heading, aimed at `server`."""
    text = (DOCS / page).read_text().replace("localhost:14000", server.address)
    section = re.split(r"\n-{4,}\n", text.split(f"\n{heading}\n-")[1])[0]
    blocks = re.findall(r"\.\. code-block:: \w+\n\n((?:    .*\n|\n)+)", section)
    return [textwrap.dedent(block) for block in blocks]


def run_python(code, **how):
    """Run `code` in a new interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, **how
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
