"""A pending write, as the proxy knows it."""

from typing import NamedTuple

from netfs.core.records import Entry


class ReplicatedWrite(NamedTuple):
    entry: Entry
    #: The pending write it replaced, which the backends keep for ``withdraw``.
    earlier: Entry | None
