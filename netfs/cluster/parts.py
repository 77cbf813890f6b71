"""What the pieces of a ClusterStore share."""

from typing import NamedTuple

from netfs.cluster.catalog import Catalog
from netfs.cluster.copies import Copies
from netfs.cluster.members import Members
from netfs.cluster.outcomes import Outcomes
from netfs.cluster.presence import Presence
from netfs.core.stamps import Clock


class Parts(NamedTuple):
    catalog: Catalog
    members: Members
    presence: Presence
    outcomes: Outcomes
    copies: Copies
    clock: Clock
