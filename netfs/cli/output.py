"""Writing to the terminal."""

import contextlib
import datetime
import json
import sys
from collections.abc import Iterable, Iterator, Mapping

from netfs.client.transfers import Progress, ignore_progress


def printable(text: str) -> str:
    """Escape whatever a terminal would act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(line: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def warn(line: str) -> None:
    if sys.stderr:
        print(printable(line), file=sys.stderr)


def say_fields(fields: Mapping[str, object]) -> None:
    width = max(map(len, fields)) + 1
    for key, value in fields.items():
        say(f"{key + ':':{width}} {value}")


def say_table(heads: list[str], rows: Iterable[list[str]]) -> None:
    table = [heads, *([*map(printable, row)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


def say_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def say_json_array(values: Iterable[object]) -> None:
    """Write the values as they come, one to a line."""
    before = "[\n"
    for value in values:
        print(before + json.dumps(value), end="")
        before = ",\n"
    print("[]" if before == "[\n" else "\n]")


def format_time(seconds: float) -> str:
    try:
        moment = datetime.datetime.fromtimestamp(seconds, datetime.UTC)
    except (ValueError, OverflowError):
        return f"{seconds:.0f}"
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Show bytes done, if there is a terminal to show them on."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield ignore_progress
        return
    from tqdm import tqdm

    with tqdm(
        desc=printable(label)[-30:],
        unit="B",
        unit_scale=True,
        unit_divisor=1024,
        leave=False,
    ) as bar:

        def show(done: int, total: int | None) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show
