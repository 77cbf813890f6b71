"""The request and response files in the ``--staging`` folder. Everything blocks.

Anybody can write there, so files are reached only through the two open folders.
"""

import contextlib
import fcntl
import hashlib
import json
import os
import re
import stat
import time
from typing import NamedTuple

from netfs.errors import AccessDenied, InvalidArgument, from_os_error
from netfs.protocol import wire
from netfs.protocol.wire import Header
from netfs.registry import documents
from netfs.registry.sources import READ
from netfs.util import textfiles

RESPONSES = "responses"
_REQUEST = re.compile(r"request-([^-]*)-?.*", re.DOTALL)
#: Seconds that a response is kept after its request has gone.
_KEPT = 7 * 86400


class RequestFile(NamedTuple):
    """Identifies a request file, as it was first seen. They sort by age."""

    mtime_ns: int
    name: str
    inode: int
    uid: int

    @property
    def action(self) -> str:
        match = _REQUEST.fullmatch(self.name)
        return match[1] if match else ""

    @property
    def key(self) -> str:
        """A name that differs from every other request's, also after a restart."""
        return hashlib.sha256(ascii(tuple(self)).encode()).hexdigest()


class RequestFiles:
    """Lists and reads the folder's requests, and writes their responses."""

    def __init__(self, path: str) -> None:
        self.path, self._open = os.path.realpath(path), contextlib.ExitStack()
        try:
            self._folder = self._open_folder()
            self._responses = self._open_responses()
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise from_os_error(error, f"use --staging {path!r}") from error
            raise

    def close(self) -> None:
        self._open.close()

    def list_requests(self) -> list[RequestFile]:
        found = []
        for name in filter(_REQUEST.fullmatch, os.listdir(self._folder)):
            with contextlib.suppress(FileNotFoundError):
                status = os.lstat(name, dir_fd=self._folder)
                if not stat.S_ISDIR(status.st_mode):
                    found.append(_request_file(name, status))
        return sorted(found)

    def read(self, request_file: RequestFile) -> Header | None:
        """Parse a request. Return None if it has been changed or removed since."""
        try:
            if not stat.S_ISREG(
                os.lstat(request_file.name, dir_fd=self._folder).st_mode
            ):
                raise InvalidArgument("the request is not a plain file")
            fd = os.open(request_file.name, READ | os.O_NOFOLLOW, dir_fd=self._folder)
            with open(fd, "rb") as file:
                status = os.fstat(fd)
                if _request_file(request_file.name, status) != request_file:
                    return None
                # Otherwise somebody else could have chosen its name or its words.
                if status.st_nlink > 1 or status.st_mode & stat.S_IWOTH:
                    raise AccessDenied(
                        "the request has a hard link, or anybody can write to it"
                    )
                limit = wire.MAX_REQUEST_HEADER
                text = textfiles.read_from(file, "the file", "a request", limit)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise from_os_error(error, "read the request") from error
        try:
            return documents.parse(text, typed=True)
        except InvalidArgument as error:
            raise InvalidArgument(f"the request is no good: {error}") from None

    def is_answered(self, request_file: RequestFile) -> bool:
        """Whether it has a response, which has its mtime. Removes an outdated one."""
        with contextlib.suppress(FileNotFoundError):
            found = os.lstat(request_file.name, dir_fd=self._responses)
            if found.st_mtime_ns == request_file.mtime_ns:
                return True
            os.unlink(request_file.name, dir_fd=self._responses)
        return False

    def answer(self, request_file: RequestFile, response: Header) -> None:
        folder, draft = self._responses, f".draft-{request_file.key}"
        flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        with open(os.open(draft, flags, 0o644, dir_fd=folder), "w") as file:
            file.write(json.dumps(response, indent=2) + "\n")
            file.flush()
            os.fchmod(file.fileno(), 0o644)
            os.utime(file.fileno(), ns=(request_file.mtime_ns, request_file.mtime_ns))
            os.fsync(file.fileno())
        os.rename(draft, request_file.name, src_dir_fd=folder, dst_dir_fd=folder)
        os.fsync(folder)

    def discard(self, request_file: RequestFile) -> None:
        """Remove a request, if the server may."""
        with contextlib.suppress(FileNotFoundError, PermissionError):
            found = os.lstat(request_file.name, dir_fd=self._folder)
            if _request_file(request_file.name, found) == request_file:
                os.unlink(request_file.name, dir_fd=self._folder)

    def tidy(self) -> None:
        """Remove old responses whose requests have gone."""
        asked = {".lock", *os.listdir(self._folder)}
        for name in set(os.listdir(self._responses)) - asked:
            with contextlib.suppress(FileNotFoundError):
                found = os.lstat(name, dir_fd=self._responses)
                if found.st_ctime < time.time() - _KEPT:
                    os.unlink(name, dir_fd=self._responses)

    def _open_folder(self) -> int:
        with contextlib.suppress(FileExistsError):
            os.makedirs(self.path)
            os.chmod(self.path, 0o1777)
        fd = self._keep(os.open(self.path, READ | os.O_DIRECTORY))
        status = os.fstat(fd)
        # Whoever can rename an administrator's request chooses its action.
        if status.st_uid not in (0, os.geteuid()):
            raise self._refusal("must belong to root or to the server's user")
        if status.st_mode & 0o022 and not status.st_mode & stat.S_ISVTX:
            try:
                os.fchmod(fd, stat.S_IMODE(status.st_mode) | stat.S_ISVTX)
            except PermissionError:
                raise self._refusal("needs the sticky bit; chmod +t it") from None
        return fd

    def _open_responses(self) -> int:
        with contextlib.suppress(FileExistsError):
            os.mkdir(RESPONSES, 0o755, dir_fd=self._folder)
        found = os.lstat(RESPONSES, dir_fd=self._folder)
        if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.geteuid():
            raise self._refusal(f"has a {RESPONSES!r} that is not ours; remove it")
        flags = READ | os.O_DIRECTORY | os.O_NOFOLLOW
        fd = self._keep(os.open(RESPONSES, flags, dir_fd=self._folder))
        os.fchmod(fd, 0o755)
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
        lock = self._keep(os.open(".lock", flags, 0o600, dir_fd=fd))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise self._refusal("is in use by another server") from None
        return fd

    def _keep(self, fd: int) -> int:
        self._open.callback(os.close, fd)
        return fd

    def _refusal(self, why: str) -> InvalidArgument:
        return InvalidArgument(f"--staging {self.path!r} {why}")


def _request_file(name: str, status: os.stat_result) -> RequestFile:
    return RequestFile(status.st_mtime_ns, name, status.st_ino, status.st_uid)
