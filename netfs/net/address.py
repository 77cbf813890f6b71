"""Addresses (``host``, ``host:port``, ``::1`` or ``[::1]:port``) and networks."""

import ipaddress
import re
from collections.abc import Iterable
from typing import NamedTuple

from netfs.errors import InvalidArgument

DEFAULT_PORT = 14000

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port}"


def is_numeric(host: str) -> bool:
    """Whether `host` is an IP address, and so needs no look-up."""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def parse_host(text: str) -> str:
    """Check a host name or IP address, which may be in brackets."""
    host = text.strip()
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    if is_numeric(host) or re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", host):
        return host
    raise InvalidArgument(f"{text!r} is not a host name or an IP address")


def parse_address(text: str) -> Address:
    """Read one address."""
    text = text.strip()
    host, port = text, str(DEFAULT_PORT)
    if ":" in text and not is_numeric(text) and not text.endswith("]"):
        host, _, port = text.rpartition(":")
    if not (re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 65536):
        raise InvalidArgument(f"{text!r} is not HOST or HOST:PORT (port 1 to 65535)")
    return Address(parse_host(host), int(port))


def parse_addresses(text: str) -> tuple[Address, ...]:
    """Read one or more addresses, separated by commas or white space."""
    words = text.replace(",", " ").split()
    if not words:
        raise InvalidArgument("no server address is given")
    return tuple(dict.fromkeys(map(parse_address, words)))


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
