"""When background repair works, and when it rests."""

import math

import trio

from netfs.client.server_connection import ServerConnection
from netfs.errors import Locked, NetfsError, Unreachable
from netfs.stores.backends import calls
from netfs.stores.replicated.repair.copier import Copier, Wanted

#: Repair rests as long as it has worked, each time it has worked this long.
_WORK_PERIOD = 0.02
#: Seconds before changes that were left are tried again: when clients were just
#: writing them, after an error, and at most.
_RETRY_LOCKED, _RETRY_FAILED, _RETRY_MAX = 0.5, 2, 60
#: Failed commits that a pass remembers, which takes a few megabytes.
_FAILED_COMMITS_KEPT = 10_000


class Throttle:
    """Makes repair rest as long as it works, which leaves clients half the time."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._since = trio.current_time()

    async def pace(self) -> None:
        worked = trio.current_time() - self._since
        if worked >= _WORK_PERIOD:
            await trio.sleep(min(worked, 1))
            self.restart()


class RepairPass:
    """One run through the work of a repair, and when to try again what failed."""

    def __init__(self) -> None:
        #: How many versions could not be copied.
        self.left = 0
        self.error: NetfsError | None = None
        #: Why commits failed, by their stamps.
        self.failed_commits: dict[str, NetfsError] = {}
        self._worked = 0.0
        self._left_since = math.inf

    def add(self, started: float, left: dict[str, NetfsError]) -> None:
        now = trio.current_time()
        if not any(isinstance(error, Unreachable) for error in left.values()):
            self._worked += now - started  # waiting for a silent backend is no work
        self.left += len(left)
        if len(self.failed_commits) > _FAILED_COMMITS_KEPT:
            self.failed_commits.clear()
        errors = (error for error in left.values() if not isinstance(error, Locked))
        self.error = self.error or next(errors, None)
        if left:
            self._left_since = min(self._left_since, now)

    def is_due_again(self) -> bool:
        pause = max(_RETRY_FAILED if self.error else _RETRY_LOCKED, 4 * self._worked)
        return trio.current_time() >= self._left_since + min(pause, _RETRY_MAX)


async def copy_with_lease(
    connection: ServerConnection,
    copier: Copier,
    wanted: list[Wanted],
    repair_pass: RepairPass,
) -> dict[str, NetfsError]:
    """Copy, once no other proxy is repairing this backend."""
    if not wanted:
        return {}
    while not await calls.lease(connection, True):
        await trio.sleep(_RETRY_LOCKED)
    left = await copier.copy(wanted, repair_pass.failed_commits)
    await calls.lease(connection, False)
    return left
