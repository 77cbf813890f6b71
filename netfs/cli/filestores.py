"""File stores by path, by URL, or by the name of a config section."""

import os
import re
import urllib.parse
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from netfs.cli import connecting, security
from netfs.cli.config.sections import Config
from netfs.cli.options import Option, parse_path
from netfs.client.settings import CREDENTIALS
from netfs.core.names import normalise_prefix
from netfs.errors import InvalidArgument
from netfs.net.address import parse_addresses
from netfs.util import extras

if TYPE_CHECKING:
    from netfs.trees.filestores.server import NetfsFileStore
    from netfs.trees.interface import Destination, Source
    from netfs.trees.pacing import Pace


def _text(key: str) -> Option:
    return Option(key, "TEXT", str, None, "")


_S3 = [_text("endpoint_url"), _text("region")]
_NAMED = [
    _text("url")._replace(parse=parse_path),
    *_S3,
    *security.towards("the server"),
]
#: As a destination, this would quietly become a local folder named "netfs:".
_MISTYPED = re.compile(r"(netfs|s3|file)(:(?!//)|//)", re.IGNORECASE)


class FileStores:
    """Opens the file stores that one command names, and closes them at its end."""

    def __init__(self, flags: Mapping[str, Any], pace: "Pace") -> None:
        self._flags, self._pace = flags, pace
        self._opened: list[Source] = []
        home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
        usual = os.path.join(home, "netfs", "netfs.ini")
        path = flags["config"] or os.environ.get("NETFS_CONFIG", "").strip()
        path = path or (os.path.exists(usual) and usual)
        self._config = Config(path) if path else None

    def global_ignores(self) -> list[str]:
        text = self._section("filestores", [_text("global_ignores")])["global_ignores"]
        return [line for line in (text or "").splitlines() if line]

    def source(self, spec: str) -> "Source":
        url, values = self._resolve(spec)
        if not url.lower().startswith("s3://"):
            return self._writable(url, values)
        self._opened.append(self._s3(url, values))
        return self._opened[-1]

    def destination(self, spec: str) -> "Destination":
        return self._writable(*self._resolve(spec))

    def on_server(
        self, prefix: str, servers: str = "", values: Mapping[str, Any] | None = None
    ) -> "NetfsFileStore":
        """Return a prefix on `servers`, or else on the server that the flags name."""
        from netfs.client.resources import Resources
        from netfs.client.runtimes import nonblocking
        from netfs.trees.filestores.server import NetfsFileStore

        flags = dict(self._flags)
        if servers:
            flags.update(host=parse_addresses(servers), port=None)
        for keys in CREDENTIALS[:2], CREDENTIALS[2:]:  # flags outrank the section
            if values and not any(flags[key] for key in keys):
                flags.update({key: values[key] for key in keys})
        connections = Resources(connecting.read_settings(flags)).connections(
            nonblocking.RUNTIME
        )
        self._opened.append(store := NetfsFileStore(connections, prefix, self._pace))
        return store

    def close(self) -> None:
        for store in self._opened:
            store.close()

    def _section(self, name: str, options: list[Option]) -> dict[str, Any]:
        if self._config and self._config.parser.has_section(name):
            return self._config.read(name, options)
        return dict.fromkeys(option.key for option in options)

    def _resolve(self, spec: str) -> tuple[str, dict[str, Any]]:
        """Return a URL or a path, and the settings that go with it."""
        section = f"filestore.{spec}"
        if self._config and self._config.parser.has_section(section):
            if os.path.exists(spec):
                raise InvalidArgument(
                    f"{spec!r} is both a named store and here; write ./{spec} for the "
                    "folder, or run this elsewhere"
                )
            values = self._config.read(section, _NAMED)
            if not values["url"]:
                raise self._config.error(f"[{section}] needs the key 'url'")
            return values["url"], values
        if "/" not in spec and not os.path.exists(spec):
            raise InvalidArgument(
                f"there is no folder {spec!r} and no config section [{section}]; "
                f"for a new folder, write ./{spec}"
            )
        return spec, {}

    def _writable(self, url: str, values: Mapping[str, Any]) -> "Destination":
        from netfs.trees.filestores.local import LocalFileStore

        scheme, is_url, rest = url.partition("://")
        place, slash, escaped = rest.partition("/")
        path = urllib.parse.unquote_to_bytes(os.fsencode(escaped))
        scheme = scheme.lower()
        if _MISTYPED.match(url):
            raise InvalidArgument(
                f"{url!r} needs '://' to be a URL; for a folder, write ./{url}"
            )
        if not is_url or "/" in scheme:
            root = os.path.expanduser(url)
        elif scheme == "netfs":
            if "@" in place:
                raise InvalidArgument("a URL takes no user or token; use NETFS_TOKEN")
            if "?" in rest:  # "?tls=1" or "?token=" would become part of the names
                raise InvalidArgument(
                    "a netfs URL takes no query; use flags such as --tls, and write "
                    "%3F for a '?' in the prefix"
                )
            return self.on_server(normalise_prefix(path), place, values)
        elif (
            scheme == "file" and place in ("", "localhost") and slash and 0 not in path
        ):
            root = os.fsdecode(b"/" + path)
        elif scheme == "s3":
            raise InvalidArgument("S3 can only be a source")
        else:
            raise InvalidArgument(
                f"{url!r} is not a path, file:///PATH, netfs://HOST:PORT/PREFIX or "
                "s3://BUCKET/PREFIX"
            )
        self._opened.append(store := LocalFileStore(root))
        return store

    def _s3(self, url: str, values: Mapping[str, Any]) -> "Source":
        extras.require("s3", "reading from S3")
        from netfs.trees.filestores.s3 import S3FileStore

        address, _, query = url.partition("://")[2].partition("?")
        bucket, _, prefix = address.partition("/")
        # With blanks, or a mistyped endpoint_url would be dropped, and AWS be asked.
        given = dict(urllib.parse.parse_qsl(query, keep_blank_values=True))
        defaults = self._section("s3", _S3)
        if not bucket or "@" in bucket or given.keys() - defaults.keys():
            raise InvalidArgument(
                "an S3 URL is s3://BUCKET/PREFIX?endpoint_url=URL&region=NAME"
            )
        endpoint, region = (
            given.get(k) or values.get(k) or defaults[k] for k in defaults
        )
        try:
            prefix = urllib.parse.unquote_to_bytes(os.fsencode(prefix)).decode()
        except UnicodeError:
            raise InvalidArgument(f"the prefix {prefix!r} is not UTF-8") from None
        timeout = self._flags["timeout"]
        return S3FileStore(bucket, prefix, endpoint, region, self._pace, timeout)
