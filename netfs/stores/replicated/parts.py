"""What the transactions of one proxy share."""

import trio

from netfs.core.stamps import Clock
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.replicated.reader import ReplicatedReader
from netfs.stores.replicated.repair.read_repair import ReadRepair
from netfs.stores.replicated.repair.suspects import Suspects


class Parts:
    def __init__(self, fleet: BackendSet, clock: Clock, nursery: trio.Nursery) -> None:
        self.fleet, self.clock = fleet, clock
        self.suspects = Suspects(fleet, nursery)
        self.leveller = ReadRepair(fleet, self.suspects)
        self.reader = ReplicatedReader(fleet, self.suspects, self.leveller)
