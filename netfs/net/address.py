"""Server addresses: ``host``, ``host:port``, ``::1`` or ``[::1]:port``."""

import ipaddress
import re
from typing import NamedTuple

from netfs.errors import InvalidArgument

DEFAULT_PORT = 14000


class Address(NamedTuple):
    """A host and a port."""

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
    if "," in text:
        raise InvalidArgument(f"{text!r} is a list; give one address at a time")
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
