"""Writes a request's body to the store, and commits."""

import contextlib
import hashlib
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar, cast

import trio

from netfs.core.records import ALWAYS, Attributes, Condition, Entry
from netfs.core.store import Transaction
from netfs.errors import ConditionFailed, Locked, NetfsError, NotFound
from netfs.server.http import conditions
from netfs.server.http.frontend import Call

_T = TypeVar("_T")

ABSENT = Condition(if_absent=True)
#: How often a file may change between judging a condition and locking the name.
_ATTEMPTS = 5


async def on_condition(
    call: Call,
    asked: Mapping[str, str],
    etag: Callable[[Entry], str],
    start: Callable[[Condition], Awaitable[_T]],
) -> _T:
    """Judge the headers on the current version, and write over just that one."""
    if not (given := conditions.ON_WRITES & asked.keys()):
        return await start(ALWAYS)
    if given == {"if-none-match"} and asked["if-none-match"] == "*":
        return await start(ABSENT)
    for _ in range(_ATTEMPTS):
        try:
            entry = await call.transaction.stat(call.name)
        except NotFound:
            entry = None
        conditions.require_for_write(
            asked, call.name, entry, etag(entry) if entry else ""
        )
        try:
            return await start(Condition(if_digest=entry.sha512) if entry else ABSENT)
        except ConditionFailed:
            continue
    raise Locked(f"{call.name!r} keeps being replaced")


async def put_whole(
    transaction: Transaction,
    name: str,
    content: bytes,
    attributes: Attributes,
    condition: Condition,
) -> Entry:
    """Write a file that is in memory, the express way if there is one."""
    sha512 = hashlib.sha512(content).hexdigest()
    if express := transaction.express():
        put = name, content, sha512, attributes, condition
        with contextlib.suppress(NetfsError):  # the ordinary way says what is wrong
            if entry := express.put_now(*put):
                return entry
        if later := await _soon(lambda done: express.put_soon(*put, done)):
            return cast(Entry, later)
    upload = await transaction.put(name, len(content), attributes, condition)
    try:
        await upload.write(content)
        return await upload.finish(sha512)
    finally:
        await upload.abort()


async def commit(call: Call) -> str:
    if call.caller.checks_tokens:
        call.caller.got_request()
    express = call.transaction.express()
    if express and (stamp := await _soon(lambda done: express.commit_soon(None, done))):
        return cast(str, stamp)
    # A shutdown lets it finish. The reply then needs no wait, so it leaves too.
    with trio.CancelScope(shield=True):
        return await call.transaction.commit()
    raise AssertionError("nobody cancels that scope")


async def _soon(start: Callable[[Callable[[object], None]], bool]) -> object:
    """Wait for an express operation, even if cancelled. None if it is declined."""
    task, outcome = trio.lowlevel.current_task(), []

    def done(result: object) -> None:
        outcome.append(result)
        trio.lowlevel.reschedule(task)

    try:
        if not start(done):
            return None
    except NetfsError:
        return None
    await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
    if isinstance(outcome[0], NetfsError):
        raise cast(NetfsError, outcome.pop())
    return outcome[0]
