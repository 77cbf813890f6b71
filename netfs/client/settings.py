"""The client's configuration keys."""

import datetime
import difflib
import logging
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from netfs.client.credentials import NONE, Credentials, gather, parse_token
from netfs.errors import InvalidArgument
from netfs.net.address import DEFAULT_PORT, Address, parse_addresses
from netfs.protocol.wire import MAX_WAIT
from netfs.util import units

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClientSettings:
    """The parsed configuration of a client."""

    #: Empty for a client that has only its cache.
    server: tuple[Address, ...] = (Address("localhost", DEFAULT_PORT),)
    cachedir: str | None = None
    deltmpcache: bool = True
    timeout: float = 30
    connect_timeout: float = 5
    lock_timeout: float = 0
    cache_max_age: float = 0
    cache_max_size: int | None = None
    ctx_member: str | None = "netfs"
    credentials: Credentials = NONE


#: How long to wait for a lock: seconds, a ``timedelta``, or text such as ``"20s"``.
Duration = float | str | datetime.timedelta


def parse_wait(value: object) -> float:
    if (seconds := units.parse_duration(value)) > MAX_WAIT:
        raise InvalidArgument(f"a lock is waited for {MAX_WAIT} s at most")
    return seconds


def _is_none(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip() == "None")


def _servers(value: Any) -> tuple[Address, ...]:
    if _is_none(value):
        return ()
    words = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(word, str) for word in words):
        raise InvalidArgument(f"{value!r} is not 'HOST:PORT' or a list of those")
    return parse_addresses(" ".join(words))


def _path(value: Any) -> str | None:
    if _is_none(value) or value == "":
        return None
    if not isinstance(value, str | bytes | os.PathLike) or "\0" in os.fsdecode(value):
        raise InvalidArgument(f"{value!r} is not a path")
    return os.path.abspath(os.path.expanduser(os.fsdecode(value)))


def _optional(parse: Callable[[Any], object]) -> Callable[[Any], object]:
    return lambda value: None if _is_none(value) else parse(value)


def _member(value: object) -> str | None:
    if _is_none(value):
        return None
    if not (isinstance(value, str) and re.fullmatch(r"[^\W\d_]\w*", value.strip())):
        raise InvalidArgument(f"{value!r} is not the name of an attribute, or None")
    return value.strip()


_KEYS: dict[str, Callable[[Any], object]] = {
    "server": _servers,
    "cachedir": _path,
    "deltmpcache": units.parse_switch,
    "timeout": units.parse_timeout,
    "connect_timeout": units.parse_timeout,
    "lock_timeout": lambda value: 0 if _is_none(value) else parse_wait(value),
    "cache.max_age": units.parse_duration,
    "cache.max_size": _optional(units.parse_size),
    "ctx.member": _member,
    "token": _optional(lambda value: parse_token(value) if value else None),
    "token_file": _path,
    "tls": _optional(units.parse_switch),
    "tls_ca": _path,
}
CREDENTIALS = ("token", "token_file", "tls", "tls_ca")


def read_settings(confdict: Mapping[str, Any]) -> ClientSettings:
    if not isinstance(confdict, Mapping):
        raise InvalidArgument("the configuration is a mapping such as {'server': ...}")
    values: dict[str, Any] = {}
    for key, value in confdict.items():
        if key in _KEYS:
            try:
                values[key.replace(".", "_")] = _KEYS[key](value)
            except InvalidArgument as error:
                raise InvalidArgument(f"{key}: {error}") from None
        # Only a likely typo is pointed out: a section of an INI file carries the
        # keys of [DEFAULT] too.
        elif close := difflib.get_close_matches(str(key), _KEYS, n=1, cutoff=0.7):
            log.warning("unknown key %r is ignored; did you mean %r?", key, close[0])
    credentials = gather(*(values.pop(key, None) for key in CREDENTIALS))
    return ClientSettings(**values, credentials=credentials)
