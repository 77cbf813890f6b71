"""Every exception that netfs raises.

An error has a cause (:class:`NotFound`) and interrupts an operation
(:class:`DownloadFailed`). What a client raises is an instance of both, so a caller
can catch along whichever axis it cares about.
"""

import errno
import functools
from typing import Any


class NetfsError(Exception):
    """The base of all netfs errors."""

    #: How the cause is named on the wire.
    code = "error"


class UploadFailed(NetfsError):
    """A ``put``, ``upload`` or ``delete`` did not take place."""


class DownloadFailed(NetfsError):
    """A ``get``, ``download`` or ``read`` did not deliver."""


class CommitFailed(NetfsError):
    """A ``prepare`` or ``commit`` did not succeed."""

    code = "commit-failed"


class CommitUnknown(CommitFailed):
    """The commit took place whole or not at all, but nobody can say which."""

    code = "commit-unknown"


class NotFound(NetfsError):
    """No committed file has that name."""

    code = "not-found"


class Unfinished(NotFound):
    """No committed file has that name, but somebody is uploading one."""

    code = "unfinished"


class Locked(NetfsError):
    """Another transaction is writing that name."""

    code = "locked"


class NameClash(NetfsError):
    """The name would have to be a file and a folder at once."""

    code = "name-clash"


class ConditionFailed(NetfsError):
    """``if_absent`` or ``if_digest`` did not hold."""

    code = "condition-failed"


class Unreachable(NetfsError):
    """No server answered, or the connection to it was lost."""

    code = "unreachable"


class TimedOut(Unreachable):
    """The other side made no progress for too long."""


class Busy(Unreachable):
    """There is no room for another connection just now, here or on the server."""

    code = "busy"


class AccessDenied(NetfsError):
    """The server does not admit this client."""

    code = "access-denied"


class Damaged(NetfsError):
    """Content does not match its digest, or is gone from the server's disk."""

    code = "damaged"


class StorageError(NetfsError):
    """A disk or file could not be read or written."""

    code = "storage"


class NoSpace(StorageError):
    """A disk is full."""

    code = "no-space"


class LimitExceeded(NetfsError):
    """The request is over one of the server's limits."""

    code = "limit-exceeded"


class Unsupported(NetfsError):
    """The server cannot do that."""

    code = "unsupported"


class ProtocolError(NetfsError):
    """The other side sent something that is not the netfs protocol."""

    code = "protocol"


class InvalidArgument(NetfsError, ValueError):
    """An argument or a setting has a value that cannot be used."""

    code = "invalid-argument"


class InvalidName(InvalidArgument):
    """The name breaks the naming rule."""

    code = "invalid-name"


_BY_CODE = {
    cls.code: cls
    for cls in list(globals().values())
    if isinstance(cls, type) and issubclass(cls, NetfsError) and "code" in vars(cls)
}


def from_code(code: str, message: str) -> NetfsError:
    """Rebuild an error from the wire. Codes of a later release stay generic."""
    return _BY_CODE.get(code, NetfsError)(message)


def reason(error: BaseException) -> str:
    """Word a foreign exception, leaving out its errno and local paths."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def first_of(error: BaseException) -> BaseException:
    """Return one exception for a group of them."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def from_os_error(error: OSError, doing: str) -> StorageError:
    """Translate a file-system error; `doing` completes "cannot ..."."""
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    return (NoSpace if full else StorageError)(f"cannot {doing}: {reason(error)}")


def during(operation: type[NetfsError], error: NetfsError) -> NetfsError:
    """Return `error` as an instance of `operation` too."""
    if isinstance(error, operation):
        return error
    cause = getattr(error, "_cause", type(error))
    return _build(cause, operation, error.args).with_traceback(error.__traceback__)


def _build(cause: type, operation: type, args: tuple[Any, ...]) -> NetfsError:
    error: NetfsError = _combine(cause, operation)(*args)
    return error


@functools.cache
def _combine(cause: type, operation: type) -> type:
    if issubclass(operation, cause):
        return operation

    # Task queues pickle exceptions, and this class cannot be found by name.
    def reduce(self: NetfsError) -> tuple[Any, ...]:
        return _build, (cause, operation, self.args)

    members = {"__reduce__": reduce, "__module__": __name__, "_cause": cause}
    return type(cause.__name__, (cause, operation), members)
