"""File stores by the name of a config section."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from netfs.cli import connecting, security
from netfs.cli.config.sections import Config
from netfs.cli.options import Option, parse_path
from netfs.client.settings import CREDENTIALS, ClientSettings
from netfs.errors import InvalidArgument
from netfs.net.address import parse_addresses
from netfs.util import units

if TYPE_CHECKING:
    from netfs.trees.locations import Location


def _key(key: str, parse: Any = str) -> Option:
    return Option(key, "TEXT", parse, None, "")


_LIMITS = [
    *(_key(f"{way}bwlimit", units.parse_rate) for way in ("", "read_", "write_")),
    _key("request_rate", units.parse_count),
    _key("transfers", units.parse_count),
]
_S3 = [_key("endpoint_url"), _key("region"), *_LIMITS]
_NAMED = [_key("url", parse_path), *_S3, *security.towards("the server")]


class NamedStores:
    """What a command's flags and the user's config file say about file stores."""

    def __init__(self, flags: Mapping[str, Any]) -> None:
        self._flags = flags
        home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
        usual = os.path.join(home, "netfs", "netfs.ini")
        path = flags["config"] or os.environ.get("NETFS_CONFIG", "").strip()
        path = path or (os.path.exists(usual) and usual)
        self._config = Config(path) if path else None

    def global_ignores(self) -> list[str]:
        found = self._section("filestores", [_key("global_ignores")])
        return [line for line in found.get("global_ignores", "").splitlines() if line]

    def locate(self, spec: str) -> "Location":
        from netfs.trees.locations import Location

        values: dict[str, Any] = {"url": spec}
        section = f"filestore.{spec}"
        if self._config and self._config.parser.has_section(section):
            if os.path.exists(spec):
                raise InvalidArgument(
                    f"{spec!r} is both a named store and here; write ./{spec} for the "
                    "folder, or run this elsewhere"
                )
            if "url" not in (values := self._section(section, _NAMED)):
                raise self._config.error(f"[{section}] needs the key 'url'")
        elif "/" not in spec and not os.path.exists(spec):
            raise InvalidArgument(
                f"there is no folder {spec!r} and no config section [{section}]; "
                f"for a new folder, write ./{spec}"
            )
        is_s3 = values["url"].lower().startswith("s3://")
        return Location(**(self._section("s3", _S3) if is_s3 else {}) | values)

    def settings(self, servers: str, location: "Location") -> ClientSettings:
        flags = dict(self._flags)
        if servers:
            flags.update(host=parse_addresses(servers), port=None)
        for keys in CREDENTIALS[:2], CREDENTIALS[2:]:  # flags outrank the section
            if not any(flags[key] for key in keys):
                flags.update({key: getattr(location, key) for key in keys})
        return connecting.read_settings(flags)

    def _section(self, name: str, options: list[Option]) -> dict[str, Any]:
        if not (self._config and self._config.parser.has_section(name)):
            return {}
        found = self._config.read(name, options)
        return {key: value for key, value in found.items() if value not in (None, "")}
