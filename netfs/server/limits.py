"""What a server allows, and whom."""

import contextlib
import ipaddress
import resource
from dataclasses import dataclass

from netfs.util.networks import Network

#: Loopback, RFC 1918 and unique local addresses.
PRIVATE = tuple(
    ipaddress.ip_network(cidr)
    for cidr in (
        *("127.0.0.0/8", "::1/128"),
        *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"),
    )
)
#: Descriptors kept for the catalog, the log and background work.
_OWN_DESCRIPTORS = 48


@dataclass(frozen=True)
class Limits:
    """The operator's bounds on files, transactions, connections and waits."""

    max_file_size: int = 1 << 40
    max_operations: int = 1_000_000
    max_connections: int = 10_000
    #: Seconds that a request may go without progress.
    request_timeout: float = 60
    #: Seconds that a connection with writes, a view or a repair may stay idle.
    idle_timeout: float = 600
    allow: tuple[Network, ...] = PRIVATE
    #: Seconds that requests and transactions under way get to finish at a shutdown.
    stop_timeout: float = 10


def affordable_connections(wanted: int) -> int:
    """Raise the descriptor limit as needed; return how many connections it allows.

    A third of the descriptors is left for the files being read and written.
    """
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return wanted
    target = 2 * wanted + _OWN_DESCRIPTORS
    if hard != resource.RLIM_INFINITY:
        target = min(target, hard)
    if target > soft:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (target, hard))
            soft = target
    return max(1, min(wanted, (soft - _OWN_DESCRIPTORS) * 2 // 3))
