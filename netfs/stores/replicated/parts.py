"""What the transactions of one proxy share."""

import trio

from netfs.core.stamps import Clock
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.reader import ReplicatedReader
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.repair.suspects import Suspects


class Parts:
    def __init__(
        self, backend_set: BackendSet, clock: Clock, nursery: trio.Nursery
    ) -> None:
        self.backend_set, self.clock = backend_set, clock
        self.suspects = Suspects(backend_set, nursery)
        self.read_repair = ReadRepair(backend_set, self.suspects)
        self.reader = ReplicatedReader(backend_set, self.suspects, self.read_repair)
