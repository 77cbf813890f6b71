"""The access log: a line of JSON for each request.

The event loop only adds a tuple to a list. A thread formats those and writes them in
batches, so a request costs no system call, and never waits for the log's disk.

A line has the code of an error and never its message, which may quote a secret.
"""

import contextlib
import logging
import math
import os
import re
import select
import stat
import threading
import time
from collections.abc import Iterator, Mapping
from json.encoder import encode_basestring_ascii as _quoted
from time import perf_counter

import trio

from netfs.core.names import MAX_NAME_BYTES
from netfs.errors import InvalidArgument, NetfsError, Unreachable, reason
from netfs.server.caller import Caller
from netfs.server.frontend import Hangup
from netfs.util import logtext

log = logging.getLogger(__name__)

STDOUT = "-"
OK = "ok"
#: Seconds between batches, and so about the most that a kill loses.
_INTERVAL = 0.2
#: Characters that may wait for the disk: some seconds' worth at the highest rates.
_ROOM = 16 << 20
#: What a line counts as, besides its texts.
_LINE = 200
#: Lines to a write, which bounds the memory of their text.
_BATCH = 1000
#: Seconds without progress that count as a stall. The exit waits no longer.
_STALL = 3.0
#: Seconds between warnings, for a disk that keeps filling up.
_WARN_EVERY = 60.0
#: A signed URL that was escaped once too often has its query in the name.
_SIGNED = re.compile(
    r"(x-amz-(?:signature|credential|security-token)|[?&]signature)(=|%3d).*",
    re.IGNORECASE | re.DOTALL,
)

#: Who, operation, name, outcome, bytes received and sent, start, end, further fields.
_Record = tuple[str, str, str, str, int, int, float, float, str]


class AccessLog:
    """Takes records on the event loop, and writes them in a thread until ``close``."""

    def __init__(self, path: str) -> None:
        try:
            self._file = _RotatedFile(path)
        except OSError as error:
            raise InvalidArgument(
                f"cannot open the --access-log {path!r}: {reason(error)}"
            ) from None
        self._records: list[_Record] = []
        self._held = 0
        #: Lines without room, and lines that failed. Each has one thread that counts.
        self._refused = self._failed = 0
        self._reported = 0
        self._write_error: str | None = None
        self._trouble: str | None = None
        #: When the thread last got on; None while it rests.
        self._progress: float | None = None
        self._warned = -math.inf
        self._unwritten = 0
        self._closing = threading.Event()
        # A daemon, or a stalled disk would keep the process alive.
        self._thread = threading.Thread(
            target=self._run, name="access log", daemon=True
        )
        self._thread.start()

    def add(
        self,
        who: str,
        operation: str,
        name: str,
        outcome: str,
        received: int,
        sent: int,
        started: float,
        more: str = "",
    ) -> None:
        """Record a request that began at the ``perf_counter`` time `started`.

        `who` is from :func:`who_is`, and `more` from :func:`further`. `operation` and
        `outcome` are words of ours, and are not escaped.
        """
        if self._held > _ROOM:
            self._refused += 1
            return
        self._held += _LINE + len(name) + len(more) + len(who)
        self._records.append(
            (
                who,
                operation,
                name,
                outcome,
                received,
                sent,
                started,
                perf_counter(),
                more,
            )
        )

    def add_refusal(self, frontend: str, peer: object, code: str) -> None:
        """Record a connection that was turned away."""
        self.add(who_is(frontend, peer), "connect", "", code, 0, 0, perf_counter())

    @property
    def dropped(self) -> int:
        return self._refused + self._failed

    @property
    def problems(self) -> list[str]:
        trouble = self._trouble
        if self._is_stalled():
            trouble = "its writes make no progress"
        elif not trouble and self._held > _ROOM:
            trouble = "its writes are too slow"
        if not trouble:
            return []
        lost = f"{self.dropped} lines have been dropped"
        return [f"the access log has trouble: {trouble}; {lost}; check its disk"]

    def close(self) -> None:
        """Write what is left, unless that makes no progress."""
        self._closing.set()
        while self._thread.is_alive() and not self._is_stalled():
            self._thread.join(_INTERVAL)
        if self._thread.is_alive():
            lost = self.dropped + self._unwritten + len(self._records)
            log.warning("the access log is stalled; up to %d lines are lost", lost)

    def _is_stalled(self) -> bool:
        progress = self._progress
        return progress is not None and perf_counter() > progress + _STALL

    def _run(self) -> None:
        is_last = False
        with contextlib.closing(self._file):
            while not is_last:
                self._progress = None
                is_last = self._closing.wait(_INTERVAL)
                self._progress = perf_counter()
                self._write_waiting()
                self._report(is_last)

    def _write_waiting(self) -> None:
        # Each step on the list is atomic, and the event loop only appends.
        records = self._records[:]
        del self._records[: len(records)]
        self._held, self._unwritten = 0, len(records)
        trouble = failure = None
        try:
            self._file.follow_rotation()
        except OSError as error:
            trouble = f"it cannot be opened again: {reason(error)}"
        for start in range(0, len(records), _BATCH):
            batch = records[start : start + _BATCH]
            lost, why = self._file.write(_format(batch))
            self._failed, failure = self._failed + lost, why or failure
            self._progress = perf_counter()
            self._unwritten -= len(batch)
        # Only a write shows that a full disk has room again.
        if records:
            self._write_error = failure
        self._trouble = self._write_error or trouble

    def _report(self, is_last: bool) -> None:
        dropped, now = self.dropped, perf_counter()
        is_due = is_last or now > self._warned + _WARN_EVERY
        if is_due and (dropped > self._reported or (self._trouble and not is_last)):
            log.warning(
                "the access log has dropped %d lines so far: %s",
                dropped,
                self._trouble or "its disk was full or too slow",
            )
            self._reported, self._warned = dropped, now


class CallerLog:
    """One connection's access to the log. It words who the caller is only once."""

    def __init__(self, access_log: AccessLog, frontend: str, caller: Caller) -> None:
        self.add, self._frontend, self._caller = access_log.add, frontend, caller
        #: For a request that has not shown who it is from.
        self.unknown = self._who = who_is(frontend, caller.address)
        self._known: tuple[str | None, str] = None, ""

    def who(self) -> str:
        grant = self._caller.grant
        if (known := (grant.subject, grant.key_id)) != self._known:
            self._known = known
            self._who = who_is(self._frontend, self._caller.address, *known)
        return self._who


def who_is(
    frontend: str, peer: object, subject: str | None = None, key_id: str = ""
) -> str:
    return (
        f'"frontend":"{frontend}","peer":{_text(str(peer or ""))},'
        f'"subject":{_text(subject or "")},"key":{_text(key_id)}'
    )


def further(**fields: object) -> str:
    """Word the fields that only some lines have. Any but a string is left out."""
    return "".join(
        f',"{key}":{_text(value)}'
        for key, value in fields.items()
        if value and isinstance(value, str)
    )


def place_in(request: object) -> str:
    """Return the project, asset and version that a registry's request names."""
    given = request if isinstance(request, Mapping) else {}
    parts = (given.get(key) for key in ("project", "asset", "version"))
    return "/".join(part for part in parts if isinstance(part, str))[:MAX_NAME_BYTES]


def outcome_of(error: BaseException) -> str:
    if isinstance(error, Hangup):
        return (error.cause or Unreachable).code
    if isinstance(error, NetfsError):
        return error.code
    if isinstance(error, BaseExceptionGroup):
        return outcome_of(error.exceptions[0])
    return "cancelled" if isinstance(error, trio.Cancelled) else "internal-error"


def _text(text: str) -> str:
    """Return a user's text as JSON."""
    if not text:
        return "null"
    text = text[:MAX_NAME_BYTES]
    if "eyJ" in text:
        text = logtext.without_tokens(text)
    if "=" in text or "%" in text:
        text = _SIGNED.sub(r"\1\2(hidden)", text)
    if not text.isascii():
        text = logtext.well_formed(text)
    return _quoted(text)


def _format(records: list[_Record]) -> bytes:
    epoch, last, when, lines = time.time() - perf_counter(), 0, "", []
    for who, operation, name, outcome, received, sent, started, ended, more in records:
        if (now := int((epoch + ended) * 1000)) != last:
            last, when = now, logtext.timestamp(now)
        lines.append(
            f'{{"time":"{when}",{who},"operation":"{operation}","name":{_text(name)},'
            f'"outcome":"{outcome}","received":{received},"sent":{sent},'
            f'"seconds":{ended - started:.6f}{more}}}\n'
        )
    return "".join(lines).encode()


class _RotatedFile:
    """A file that gets only whole lines, and is opened again when it is rotated."""

    def __init__(self, path: str) -> None:
        self._path = None if path == STDOUT else os.path.abspath(path)
        #: The file ends within a line.
        self._is_torn = False
        self._fd = self._open(self._path) if self._path else os.dup(1)

    def follow_rotation(self) -> None:
        if self._path is None:
            return
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.stat(self._path), os.fstat(self._fd)):
                return
        old, self._fd = self._fd, self._open(self._path)
        os.close(old)

    def write(self, lines: bytes) -> tuple[int, str | None]:
        """Return how many of the lines were not written, and why."""
        done = 0
        try:
            if self._is_torn:
                self._is_torn = not os.write(self._fd, b"\n")
            for end in self._ends(lines):
                while done < end:
                    try:
                        done += os.write(self._fd, lines[done:end])
                    except BlockingIOError:  # another program has set that on stdout
                        select.select([], [self._fd], [])
        except OSError as error:
            self._take_back(done - (lines.rfind(b"\n", 0, done) + 1))
            return lines.count(b"\n", done), reason(error)
        return 0, None

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.close(self._fd)

    def _open(self, path: str) -> int:
        # To append, which copytruncate needs. Not waiting for a FIFO's reader.
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
        fd, self._is_torn = os.open(path, flags, 0o640), False
        os.set_blocking(fd, True)
        with contextlib.suppress(OSError):
            if size := os.fstat(fd).st_size:
                with open(path, "rb") as file:
                    self._is_torn = os.pread(file.fileno(), 1, size - 1) != b"\n"
        return fd

    def _ends(self, lines: bytes) -> Iterator[int]:
        """Yield where each write ends. A pipe mixes long ones with those of others."""
        is_file, end = stat.S_ISREG(os.fstat(self._fd).st_mode), 0
        while end < len(lines):
            limit = len(lines) if is_file else end + select.PIPE_BUF
            end = lines.rfind(b"\n", end, limit) + 1 or lines.index(b"\n", end) + 1
            yield end

    def _take_back(self, count: int) -> None:
        """Remove the start of a line whose end found no room."""
        if count:
            self._is_torn = True
            with contextlib.suppress(OSError):
                end = os.lseek(self._fd, 0, os.SEEK_CUR)
                if end == os.fstat(self._fd).st_size:  # nobody has written since
                    os.ftruncate(self._fd, end - count)
                    os.lseek(self._fd, 0, os.SEEK_END)
                    self._is_torn = False
