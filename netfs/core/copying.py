"""Copies and moves a file within a transaction of any Store."""

import contextlib
import tempfile
import time
from typing import IO

import trio

from netfs.core.read_all import read_all
from netfs.core.records import Condition, Entry, Selection
from netfs.core.store import Transaction
from netfs.errors import (
    ConditionFailed,
    Damaged,
    Locked,
    NetfsError,
    NotFound,
    from_os_error,
)

_STEP = 1 << 20
#: How often the source may change between looking at it and using it.
_ATTEMPTS = 5


class _SourceReplaced(Exception):
    """The source is no longer the version that was looked at."""


async def copy(
    transaction: Transaction,
    source: str,
    target: str,
    condition: Condition,
    source_digest: str | None,
    move: bool,
) -> Entry:
    """Give `target` the content and attributes of `source`, and return its entry.

    A move keeps the file's time. If this fails, the transaction is as it was.
    """
    for _ in range(_ATTEMPTS):
        with contextlib.suppress(_SourceReplaced):
            entry = await transaction.stat(source)
            Condition(if_digest=source_digest).check(source, entry)
            return await _copy(transaction, entry, target, condition, move)
    raise Locked(f"{source!r} keeps being replaced")


async def _copy(
    transaction: Transaction,
    entry: Entry,
    target: str,
    condition: Condition,
    move: bool,
) -> Entry:
    entry.require_sound()
    if (source := entry.name) == target:
        condition.check(target, entry)
        return entry
    when = entry.mtime_ns if move else time.time_ns()
    new = Entry(target, entry.size, entry.sha512, when, "", entry.attributes)
    with tempfile.SpooledTemporaryFile(_STEP) as spool:
        # Only committed content can be linked, and a move's delete would hide this.
        if is_own := source in transaction.locked:
            await _read(transaction, entry, spool)
        if move:
            try:
                await transaction.delete(source, Condition(if_digest=entry.sha512))
            except (ConditionFailed, NotFound):
                raise _SourceReplaced from None
        try:
            if is_own:
                await _put(transaction, new, condition, spool)
            else:
                await _link(transaction, source, new, condition)
        except NetfsError:
            if move:
                await _take_back(transaction, source)
            raise
    return new


async def _link(
    transaction: Transaction, source: str, new: Entry, condition: Condition
) -> None:
    try:
        await transaction.link(new, condition)
    except NotFound:
        if source not in transaction.locked:
            now = await transaction.stat(source)
            now.require_sound()
            if now.sha512 != new.sha512:
                raise _SourceReplaced from None
        raise Damaged(f"the server has no sound copy of {source!r}") from None


async def _take_back(transaction: Transaction, name: str) -> None:
    with contextlib.suppress(NotFound):  # a proxy has lost the whole transaction
        await transaction.withdraw(name)


async def _read(transaction: Transaction, entry: Entry, spool: IO[bytes]) -> None:
    async def take(data: bytes) -> None:
        try:
            await trio.to_thread.run_sync(spool.write, data)
        except OSError as error:
            raise from_os_error(error, "write a temporary file") from error

    selection = Selection(if_digest=entry.sha512)
    await read_all(await transaction.read(entry.name, selection), take)


async def _put(
    transaction: Transaction, new: Entry, condition: Condition, spool: IO[bytes]
) -> None:
    how = new.attributes, condition, new.mtime_ns
    upload = await transaction.put(new.name, new.size, *how)
    try:
        spool.seek(0)
        while data := await trio.to_thread.run_sync(spool.read, _STEP):
            await upload.write(data)
        await upload.finish(new.sha512)
    except OSError as error:
        raise from_os_error(error, "read a temporary file") from error
    finally:
        await upload.abort()
