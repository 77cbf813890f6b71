"""Opens a file store by its path or URL."""

import os
import re
import urllib.parse
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

from netfs.client.resources import Resources
from netfs.client.runtimes import nonblocking
from netfs.client.settings import ClientSettings
from netfs.core.names import normalise_prefix
from netfs.errors import InvalidArgument
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.interface import Destination, Source
from netfs.trees.pacing import Pace
from netfs.trees.run import MAX_TRANSFERS, Run
from netfs.util import extras, units

#: As a destination, this would quietly become a local folder named "netfs:".
_MISTYPED = re.compile(r"(netfs|s3|file|https?)(:(?!//)|//)", re.IGNORECASE)
_S3_KEYS = "endpoint_url", "region"


@dataclass(frozen=True)
class Location:
    """A URL with settings and limits of its own, like a named store's."""

    url: str
    _: KW_ONLY
    #: These four apply where the command has none.
    token: str | None = field(default=None, repr=False)
    token_file: str | None = None
    tls: bool | None = None
    tls_ca: str | None = None
    #: For S3.
    endpoint_url: str | None = None
    region: str | None = None
    #: Bytes a second, or text such as ``"10MiB"``: both ways, from it, and to it.
    bwlimit: int | str | None = None
    read_bwlimit: int | str | None = None
    write_bwlimit: int | str | None = None
    #: Requests a second, and files or batches at once.
    request_rate: int | None = None
    transfers: int | None = None


#: A folder, a URL, or a URL with its settings.
Where = str | os.PathLike[str] | Location


class FileStores:
    """Opens the file stores that one command names, and closes them at its end."""

    def __init__(
        self, run: Run, settings: Callable[[str, Location], ClientSettings]
    ) -> None:
        """`settings` gives a client's, for the servers in a URL or else the usual."""
        self._run, self._settings = run, settings
        self._opened: list[Source] = []

    def source(self, where: Where) -> Source:
        location = locate(where)
        scheme, is_url, _ = location.url.lower().partition("://")
        if is_url and scheme == "s3":
            self._opened.append(self._s3(location))
        elif is_url and scheme in ("http", "https"):
            self._opened.append(self._http(location))
        else:
            return self.destination(location)
        return self._opened[-1]

    def destination(self, where: Where) -> Destination:
        url = (location := locate(where)).url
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
            return self.on_server(normalise_prefix(path), place, location)
        elif (
            scheme == "file" and place in ("", "localhost") and slash and 0 not in path
        ):
            root = os.fsdecode(b"/" + path)
        elif scheme in ("s3", "http", "https"):
            raise InvalidArgument(f"{scheme.upper()} can only be a source")
        else:
            raise InvalidArgument(
                f"{url!r} is not a path, file:///PATH, netfs://HOST:PORT/PREFIX, "
                "http://HOST:PORT/PREFIX or s3://BUCKET/PREFIX"
            )
        store = LocalFileStore(root, self._run.forget_mounts, self._run.dry_run)
        self._opened.append(store)
        return store

    def on_server(
        self, prefix: str, servers: str = "", location: Location | None = None
    ) -> NetfsFileStore:
        """Return a prefix on `servers`, or else on the command's own server."""
        location = location or Location("")
        resources = Resources(self._settings(servers, location))
        connections = resources.connections(nonblocking.RUNTIME)
        store = NetfsFileStore(connections, prefix, self._pace(location))
        self._opened.append(store)
        return store

    def close(self) -> None:
        for store in self._opened:
            store.close()

    def _pace(self, of: Location) -> Pace:
        run, limits = self._run, (of.bwlimit, of.read_bwlimit, of.write_bwlimit)
        both, read, write = (units.parse_rate(each or 0) for each in limits)
        if of.transfers is not None:
            run.transfers = min(run.transfers, parse_transfers(of.transfers))
        rate = None if of.request_rate is None else units.parse_count(of.request_rate)
        return Pace(both, rate, read, write, within=run.pace)

    def _http(self, location: Location) -> Source:
        extras.require("http", "reading from a gateway", "httpx")
        from netfs.trees.filestores.http import HttpFileStore

        settings = self._settings("", location)
        pace = self._pace(location)
        return HttpFileStore(location.url, settings.credentials, pace, settings.timeout)

    def _s3(self, location: Location) -> Source:
        extras.require("s3", "reading from S3")
        from netfs.trees.filestores.s3 import S3FileStore

        address, _, query = location.url.partition("://")[2].partition("?")
        bucket, _, prefix = address.partition("/")
        # With blanks, or a mistyped endpoint_url would be dropped, and AWS be asked.
        given = dict(urllib.parse.parse_qsl(query, keep_blank_values=True))
        if not bucket or "@" in bucket or given.keys() - {*_S3_KEYS}:
            raise InvalidArgument(
                "an S3 URL is s3://BUCKET/PREFIX?endpoint_url=URL&region=NAME"
            )
        endpoint, region = (given.get(k) or getattr(location, k) for k in _S3_KEYS)
        try:
            prefix = urllib.parse.unquote_to_bytes(os.fsencode(prefix)).decode()
        except UnicodeError:
            raise InvalidArgument(f"the prefix {prefix!r} is not UTF-8") from None
        timeout, pace = self._run.timeout, self._pace(location)
        return S3FileStore(bucket, prefix, endpoint, region, pace, timeout)


def locate(where: Where) -> Location:
    if isinstance(where, os.PathLike):  # never a URL, whatever it looks like
        where = os.path.join(".", os.fsdecode(where))
    location = Location(where) if isinstance(where, str) else where
    url = location.url if isinstance(location, Location) else None
    # An empty one would mean the working directory, which a delete would clear.
    if not (isinstance(url, str) and url) or "\0" in url:
        raise InvalidArgument(f"{where!r} is not a path or a URL")
    return location


def parse_transfers(value: object) -> int:
    if (count := units.parse_count(value)) > MAX_TRANSFERS:
        raise InvalidArgument(f"{value!r} is over {MAX_TRANSFERS}")
    return count
