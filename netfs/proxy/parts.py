"""What the transactions of one proxy share."""

import trio

from netfs.core.stamps import Clock
from netfs.proxy.fleet import Fleet
from netfs.proxy.leveller import Leveller
from netfs.proxy.reader import Reader
from netfs.proxy.suspects import Suspects


class Parts:
    def __init__(self, fleet: Fleet, clock: Clock, nursery: trio.Nursery) -> None:
        self.fleet, self.clock = fleet, clock
        self.suspects = Suspects(fleet, nursery)
        self.leveller = Leveller(fleet, self.suspects)
        self.reader = Reader(fleet, self.suspects, self.leveller)
