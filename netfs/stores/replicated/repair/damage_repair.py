"""Replaces a backend's missing and corrupt files with good copies."""

import logging

import trio

from netfs.client.server_connection import ServerConnection
from netfs.errors import Damaged
from netfs.protocol import wire
from netfs.stores.backends import calls
from netfs.stores.backends.backend import Backend
from netfs.stores.replicated.repair.copier import Copier, Wanted
from netfs.stores.replicated.repair.pacing import RepairPass, copy_with_lease

log = logging.getLogger("netfs.proxy")


class DamageRepair:
    """Goes through the files that a backend reports as damaged, a page at a time."""

    def __init__(
        self, receiver: Backend, connection: ServerConnection, copier: Copier
    ) -> None:
        self._receiver, self._connection, self._copier = receiver, connection, copier
        self._after: str | None = None
        self._repair_pass = RepairPass()

    async def step(self) -> bool:
        """Repair one page of files. Return whether there are more."""
        receiver, started = self._receiver, trio.current_time()
        if self._after is None:
            resting = self._repair_pass.left and not self._repair_pass.is_due_again()
            if resting or not receiver.report["damaged"]:
                return False
            self._after, self._repair_pass = "", RepairPass()
        page = await calls.versions(
            self._connection, "", self._after, wire.MAX_NAMES, True
        )
        wanted = [Wanted(entry.name, entry.stamp, receiver) for entry in page.entries]
        left = await copy_with_lease(
            self._connection, self._copier, wanted, self._repair_pass
        )
        if mended := len(wanted) - len(left):
            log.info("files mended on %s: %d", receiver, mended)
        self._repair_pass.add(started, left)
        if self._repair_pass.error and not isinstance(self._repair_pass.error, Damaged):
            receiver.note_error(self._repair_pass.error, "repair")
        self._after = page.next
        return page.next is not None
