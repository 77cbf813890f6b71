"""What the pieces of a ClusterStore share."""

from typing import NamedTuple

from netfs.core.stamps import Clock
from netfs.stores.cluster.catalog import Catalog
from netfs.stores.cluster.copies import Copies
from netfs.stores.cluster.lease import ProxyLease
from netfs.stores.cluster.members import Members
from netfs.stores.cluster.outcomes import ClusterOutcomes


class Parts(NamedTuple):
    catalog: Catalog
    members: Members
    proxy_lease: ProxyLease
    outcomes: ClusterOutcomes
    copies: Copies
    clock: Clock
