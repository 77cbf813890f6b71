"""Runs an express operation of a store whose every step waits for others."""

import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from netfs.errors import CommitUnknown, NetfsError

log = logging.getLogger("netfs.proxy")

_T = TypeVar("_T")


async def run_express(
    work: Callable[[], Awaitable[_T]], done: Callable[[_T | NetfsError], None]
) -> None:
    """Run it to its end, since its connection waits for that."""
    outcome: _T | NetfsError
    with trio.CancelScope(shield=True):
        try:
            outcome = await work()
        except NetfsError as error:
            outcome = error
        except Exception as error:  # a bug, or a backend's reply that makes no sense
            log.exception("a request failed")
            outcome = CommitUnknown(f"an internal error: {error!r}")
    done(outcome)
