"""A service's options as environment variables, such as ``NETFS_SERVE_HTTP``."""

import difflib
import logging
import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from netfs.cli.options import Option
from netfs.errors import InvalidArgument, reason

log = logging.getLogger(__name__)

#: Two ways to give one secret. Either replaces both, if it comes from a higher source.
_RIVALS = [
    {"backend_token", "backend_token_file"},
    {"auth_jwks", "auth_jwks_url_file"},
]
#: Kubernetes sets these for each service, such as "netfs-proxy".
_LINK_NAME = re.compile(
    r".*_(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT_\d+_(TCP|UDP|SCTP)(_.+)?)"
)
_LINK_VALUE = re.compile(r"(tcp|udp|sctp)://\S+")
_SERVICES = "NETFS_SERVE_", "NETFS_PROXY_"
_OTHERS = [
    f"NETFS_{name}"
    for name in ("SERVER", "TOKEN", "TLS", "TLS_CA", "CONFIG", "ETCD_PASSWORD")
]


class Environment:
    """The variables of one command. No message repeats a value: it may be a secret."""

    def __init__(self, command: str, options: Sequence[Option]) -> None:
        self._command, self._prefix = command, f"NETFS_{command.upper()}_"
        self._options = {self.variable(option.key): option for option in options}

    def variable(self, key: str) -> str:
        return self._prefix + key.upper()

    def text(self, key: str) -> str:
        return os.environ.get(self.variable(key), "").strip()

    def shown(self, options: Sequence[Option]) -> list[Option]:
        """Return the options, with their variables in their help."""
        return [
            option._replace(help=f"{option.help}  [env: {self.variable(option.key)}]")
            for option in options
        ]

    def read(self, flags: Collection[str]) -> dict[str, Any]:
        """Return the values that are set, other than those that `flags` replace."""
        values, replaced = {}, _with_rivals(flags)
        for name, option in self._options.items():
            text = os.environ.get(name)
            if text is None or option.key in replaced or _is_link(name):
                continue
            if text.strip(", \t\r\n" if option.many else None):
                try:
                    values[option.key] = _parse(option, text.strip())
                except InvalidArgument as error:
                    raise InvalidArgument(f"{name}: {error}") from None
            elif option.vital or option.guard:
                raise InvalidArgument(f"{name} is empty; give it a value, or unset it")
        return values

    def warn_of_typos(self) -> None:
        for name in sorted(os.environ.keys() - {*self._options, *_OTHERS}):
            if _is_link(name):
                continue
            if meant := self._meant_by(name):
                log.warning("the variable %r is ignored; did you mean %s?", name, meant)
            elif name.startswith(self._prefix):
                message = "the variable %r is ignored; see `netfs %s --help`"
                log.warning(message, name, self._command)

    def _meant_by(self, name: str) -> str | None:
        spelt = name.upper().replace("-", "_")
        if name.startswith(_SERVICES) and not name.startswith(self._prefix):
            return None  # the other command's
        first, _, rest = spelt.partition("_")
        if not difflib.get_close_matches(first, ["NETFS"], cutoff=0.8):
            return None
        # Without the prefix, which would make any two names look alike.
        keys = {each.removeprefix(self._prefix): each for each in self._options}
        if "ETCD" in keys:
            keys["ETCD_PASSWORD"] = "NETFS_ETCD_PASSWORD"
        second, _, key = rest.partition("_")
        if difflib.get_close_matches(second, [self._command.upper()], cutoff=0.75):
            close = difflib.get_close_matches(key, keys, n=1, cutoff=0.7)
            return keys[close[0]] if close else None
        return keys.get(rest)


def overlay(lower: Mapping[str, Any], higher: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of two sources, where the `higher` one wins."""
    replaced = _with_rivals(higher).intersection(lower)
    return {**lower, **dict.fromkeys(replaced), **higher}


def _with_rivals(keys: Collection[str]) -> set[str]:
    return set(keys).union(*(pair for pair in _RIVALS if not pair.isdisjoint(keys)))


def _is_link(name: str) -> bool:
    is_address = name.endswith("_PORT") and _LINK_VALUE.fullmatch(os.environ[name])
    return bool(is_address or _LINK_NAME.fullmatch(name))


def _parse(option: Option, text: str) -> Any:
    if text.startswith(("'", '"')):  # `docker run --env-file` keeps them
        raise InvalidArgument("a value is written without quotes")
    if not option.many:
        return _parse_one(option, text, "its value")
    return tuple(
        _parse_one(option, word, f"item {number}")
        for number, word in enumerate(option.split(text), 1)
    )


def _parse_one(option: Option, text: str, called: str) -> Any:
    try:
        value = option.parse(text)
    except InvalidArgument as error:
        message = str(error).replace(repr(text), called)
        if any(word in message for word in re.findall(r"\w{4,}", text)):
            message = f"{called} is not valid; see --help"
        raise InvalidArgument(message) from None
    if option.metavar == "FILE" and not option.written:
        # A later error would quote the path, which may be the secret itself.
        try:
            os.stat(value)
        except OSError as error:
            raise InvalidArgument(
                f"{called} must be the path of a file: {reason(error)}"
            ) from None
    return value
