"""What the transactions of one proxy share."""

import trio

from netfs.core.stamps import Clock
from netfs.stores.backends.backend_set import Fleet
from netfs.stores.replicated.reader import Reader
from netfs.stores.replicated.repair.read_repair import Leveller
from netfs.stores.replicated.repair.suspects import Suspects


class Parts:
    def __init__(self, fleet: Fleet, clock: Clock, nursery: trio.Nursery) -> None:
        self.fleet, self.clock = fleet, clock
        self.suspects = Suspects(fleet, nursery)
        self.leveller = Leveller(fleet, self.suspects)
        self.reader = Reader(fleet, self.suspects, self.leveller)
