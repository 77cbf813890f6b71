"""IP networks, such as ``10.1.0.0/16``."""

import ipaddress
from collections.abc import Iterable

from netfs.errors import InvalidArgument

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


def parse_network(text: str) -> Network:
    try:
        return ipaddress.ip_network(text.strip(), strict=False)
    except ValueError:
        raise InvalidArgument(
            f"{text!r} is not a network such as 10.1.0.0/16"
        ) from None


def is_within(host: str, networks: Iterable[Network]) -> bool:
    """Whether a peer's IP address lies in one of `networks`."""
    peer = ipaddress.ip_address(host.partition("%")[0])
    peer = getattr(peer, "ipv4_mapped", None) or peer
    return any(peer in network for network in networks)
