"""A prefix behind a netfs HTTP gateway, as a source."""

import contextlib
import datetime
import hashlib
import json
import logging
import sys
import urllib.parse
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import httpx
import trio

from netfs.auth.urls import ASSETS, parse_base
from netfs.client.credentials import Credentials
from netfs.core import names, records
from netfs.errors import (
    AccessDenied,
    Damaged,
    InvalidArgument,
    NetfsError,
    NotFound,
    ProtocolError,
    TimedOut,
    Unreachable,
    reason,
)
from netfs.net import tls
from netfs.protocol import fields, wire
from netfs.trees.filestores import walk
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import Changed, File, Listing, Sink, gathering
from netfs.trees.pacing import Pace
from netfs.util import tasks

log = logging.getLogger("netfs.filestores")

_T = TypeVar("_T")

_META = "/api/v1/meta"
_PAGE = wire.MAX_PAGE
#: Small files of one batch that are fetched at once.
_AT_ONCE = 4
#: Seconds before each further attempt that follows one without progress.
_PAUSES = (0.0, 0.1, 0.3, 1.0)
#: Seconds between looks at a server that is still scanning its folder.
_SCAN_PAUSE = 0.2
#: How often a listing of several pages is read again in the hope that it holds still.
_RELISTINGS = 3
#: A full page of the longest names and options fits.
_MAX_JSON = 64 << 20
#: From a gateway, or from a reverse proxy in front of one that is restarting.
_TRY_AGAIN = (429, 502, 503, 504)
#: A cluster relays a download that has a date as its condition. If-Match outranks it.
_NO_REDIRECT = {"If-Unmodified-Since": "Fri, 31 Dec 9999 23:59:59 GMT"}


class HttpFileStore:
    """A prefix behind a gateway as a ``Source``.

    It uses httpx's blocking client in threads, as only that can be closed by ``close``.
    """

    is_remote = True

    def __init__(
        self, url: str, credentials: Credentials, pace: Pace, timeout: float
    ) -> None:
        self._base, self._prefix = _parse_url(url)
        self._credentials, self._pace, self._timeout = credentials, pace, timeout
        self.location = self._url(ASSETS, "")
        self._is_secure = self._base.startswith("https:")
        has_token = credentials.token or credentials.token_file
        if credentials.tls and has_token and not self._is_secure:
            raise InvalidArgument(
                f"TLS is asked for, so the token is not sent to {self._base}; "
                "use https://"
            )
        try:
            self._client = httpx.Client(
                verify=tls.client_context(credentials.tls_ca),
                timeout=timeout,
                limits=httpx.Limits(max_connections=None),
                headers={"Accept-Encoding": "identity"},
            )
        except (ImportError, ValueError, httpx.InvalidURL) as error:
            if isinstance(error, NetfsError):
                raise
            raise InvalidArgument("the environment's proxy cannot be used") from None
        #: Until a cluster's backend turns out to be out of our reach.
        self._follows_redirects = True

    def freeze(self) -> contextlib.nullcontext[None]:
        return contextlib.nullcontext()

    async def scan(self, rules: IgnoreRules) -> Listing:
        files, pages = await self._all_files()
        # A commit between two pages would show in part, but not twice in the same way.
        for _ in range(_RELISTINGS):
            if pages == 1:
                break
            earlier, (files, pages) = files, await self._all_files()
            if files == earlier:
                break
        else:
            log.warning(
                "%s keeps changing, so a commit may be copied in part; a netfs:// "
                "source gives one committed state",
                self.location,
            )

        def read(file: File) -> bytes:
            return trio.from_thread.run(self.read_small, [file])[0]

        listing = await trio.to_thread.run_sync(
            walk.walk,
            children := walk.by_folder(files),
            read,
            rules,
            walk.counting(children),
        )
        listing.exists = bool(files)
        return listing

    async def entry(self, path: str) -> File | None:
        try:
            found = await self._get_json(self._url(_META, path))
        except NotFound:
            return None
        with self._understanding():
            return self._file(found)

    async def read_small(self, files: Sequence[File]) -> list[bytes]:
        contents = [b""] * len(files)

        async def fetch(index: int) -> None:
            pieces: list[bytes] = []
            await self.stream(file := files[index], gathering(pieces))
            contents[index] = data = b"".join(pieces)
            if hashlib.sha512(data).hexdigest() != file.sha512:
                raise Damaged(f"{file.path!r} does not match its SHA-512")

        await tasks.each(range(len(files)), fetch, _AT_ONCE)
        return contents

    async def stream(
        self, file: File, sink: Sink, offset: int = 0, length: int | None = None
    ) -> None:
        end = file.size if length is None else min(file.size, offset + length)
        pauses, piece = iter(_PAUSES), self._pace.piece
        while offset < end:
            in_sink = False
            try:
                async with self._download(file, offset, end) as response:
                    pieces = response.iter_raw(piece)
                    while data := await self._in_thread(partial(next, pieces, b"")):
                        if (offset := offset + len(data)) > end:
                            raise self._no_gateway("it sent more than was asked for")
                        await self._pace.bytes.take(len(data))
                        in_sink = True  # whose own failures are not ours to retry
                        await sink(data)
                        in_sink, pauses = False, iter(_PAUSES)
                if offset < end:
                    raise Unreachable(f"{self._base} cut {file.path!r} short")
            except Unreachable as error:
                if in_sink:
                    raise
                await _pause_or_raise(pauses, error)

    def remember(self, files: Sequence[File]) -> None:
        """The server knows every digest."""

    def close(self) -> None:
        self._client.close()

    async def _all_files(self) -> tuple[list[File], int]:
        """Return every file under the prefix, and how many pages that took."""
        files: list[File] = []
        after, pages, told = "", 0, False
        while True:
            query = {"prefix": self._prefix, "after": after, "limit": _PAGE}
            url = f"{self._base}{ASSETS}?{urllib.parse.urlencode(query)}"
            try:
                page = await self._get_json(url)
            except NotFound:  # a gateway lists any prefix, if only as empty
                raise self._no_gateway("it has no listing") from None
            with self._understanding():
                is_scanning, following = page["scanning"], page["next"]
                files += map(self._file, page["assets"])
                if following is not None and not following > after:
                    raise self._no_gateway("it repeats its pages")
            if is_scanning:  # files may seem to be gone
                if not told:
                    log.warning("waiting for the server to finish scanning its folder")
                files, after, pages, told = [], "", 0, True
                await trio.sleep(_SCAN_PAUSE)
            elif following is None:
                return files, pages + 1
            else:
                after, pages = following, pages + 1

    async def _get_json(self, url: str) -> Any:
        pauses = iter(_PAUSES)
        while True:
            try:
                with contextlib.closing(await self._ask_gateway(url, {})) as response:
                    if response.status_code != 200:
                        raise await self._refusal(response)
                    return await self._in_thread(partial(_read_json, response))
            except Unreachable as error:
                await _pause_or_raise(pauses, error)

    @contextlib.asynccontextmanager
    async def _download(
        self, file: File, offset: int, end: int
    ) -> AsyncIterator[httpx.Response]:
        """Open a range of just the version that was scanned."""
        url, tag = self._url(ASSETS, file.path), f'"{file.sha512}"'
        asked, span = {"If-Match": tag}, None
        if (offset, end) != (0, file.size):  # the server verifies only a whole file
            asked["Range"] = f"bytes={offset}-{end - 1}"
            span = f"bytes {offset}-{end - 1}/{file.size}"
        response = await self._ask_anywhere(url, asked)
        with contextlib.closing(response):
            if response.status_code in (404, 412):
                raise Changed(f"{file.path!r} changed while it was being read")
            if not response.is_success:
                raise await self._refusal(response)
            headers = response.headers
            if headers.get("etag", "").removeprefix("W/") != tag:
                raise self._no_gateway(f"{file.path!r} came with another ETag")
            if headers.get("content-range") != span:
                raise self._no_gateway("it ignores ranges")
            if headers.get("content-encoding", "identity") != "identity":
                raise self._no_gateway("it compresses files unasked")
            yield response

    async def _ask_anywhere(self, url: str, asked: dict[str, str]) -> httpx.Response:
        """Follow a redirect to a backend or, if that fails, have the gateway relay."""
        if self._follows_redirects:
            moved = await self._ask_gateway(url, asked)
            if moved.next_request is None:
                return moved
            with contextlib.closing(moved), contextlib.suppress(Unreachable):
                await self._in_thread(partial(_read_json, moved))  # to keep the socket
            target, is_stale = moved.next_request.url, False
            if target.scheme == "https" or not self._is_secure:
                with contextlib.suppress(Unreachable):
                    # Without the token: the URL has whatever rights it needs.
                    response = await self._send(str(target), asked)
                    if response.is_success:
                        return response
                    response.close()
                    is_stale = response.status_code in (404, 412)
            if not is_stale:
                self._follows_redirects = False
        return await self._ask_gateway(url, asked | _NO_REDIRECT)

    async def _ask_gateway(self, url: str, asked: dict[str, str]) -> httpx.Response:
        if token := self._credentials.current_token():
            asked = asked | {"Authorization": f"Bearer {token}"}
        return await self._send(url, asked)

    async def _send(self, url: str, asked: Mapping[str, str]) -> httpx.Response:
        def send() -> httpx.Response:
            request = self._client.build_request("GET", url, headers=asked)
            return self._client.send(request, stream=True)

        await self._pace.requests.take()
        return await self._in_thread(send)

    async def _in_thread(self, work: Callable[[], _T]) -> _T:
        try:
            return await trio.to_thread.run_sync(work, abandon_on_cancel=True)
        except httpx.TimeoutException:
            why = f"made no progress for {self._timeout:g} s"
            raise TimedOut(f"{self._base} {why}") from None
        except (httpx.LocalProtocolError, httpx.InvalidURL, UnicodeError):
            # Not in httpx's words, which may quote the token.
            why = "the URL or the token cannot be sent"
            raise InvalidArgument(f"cannot read {self.location}: {why}") from None
        except httpx.HTTPError as error:
            why = " ".join(reason(error).split())[:200]
            if not isinstance(error, httpx.ConnectError):
                why += "; is that the --http port of a netfs server that is up?"
            raise Unreachable(f"cannot read {self.location}: {why}") from None

    async def _refusal(self, response: httpx.Response) -> NetfsError:
        found = await self._in_thread(partial(_read_json, response))
        status, where = response.status_code, f"cannot read {self.location}"
        if (
            isinstance(found, dict)
            and {"error", "message"} <= found.keys()
            and type(error := fields.read_error(found)) is not NetfsError
        ):
            return type(error)(f"{where}: {error}")
        if status in (401, 403, *_TRY_AGAIN):
            kind = Unreachable if status in _TRY_AGAIN else AccessDenied
            return kind(f"{where}: the server answers {status}")
        if response.next_request:
            target = str(response.next_request.url).partition("?")[0]
            return self._no_gateway(f"it redirects to {target[:200]!r}")
        return self._no_gateway(f"it answers {status}")

    def _no_gateway(self, why: str) -> ProtocolError:
        return ProtocolError(
            f"{self._base} does not answer like a netfs gateway: {why}; the URL is "
            f"http://HOST:PORT/[BASE/]{ASSETS[1:]}/PREFIX"
        )

    @contextlib.contextmanager
    def _understanding(self) -> Iterator[None]:
        """Any web server's answer must not pass for an empty prefix."""
        try:
            yield
        except _IsFile:
            raise InvalidArgument(f"{self.location} is a file, not a folder") from None
        except (LookupError, TypeError, ValueError, AttributeError):
            raise self._no_gateway("its answer describes no files") from None

    def _url(self, route: str, path: str) -> str:
        name = urllib.parse.quote("/".join(filter(None, [self._prefix, path])))
        return f"{self._base}{route}/{name}"

    def _file(self, found: dict[str, Any]) -> File:
        name = fields.required(found, "name", str)
        if name == self._prefix:
            raise _IsFile
        if not names.covers(self._prefix, name):
            raise self._no_gateway(f"it lists {name[:80]!r} under {self._prefix!r}")
        if "mtime_ns" in found:
            mtime_ns = fields.mtime_ns(found)
        else:  # an older gateway
            date = datetime.datetime.fromisoformat(found["date"])
            mtime_ns = int(date.timestamp()) * 10**9
        fields.required(found, "size", int)
        return File(
            sys.intern(name[len(self._prefix) + bool(self._prefix) :]),
            fields.count(found, "size") or 0,
            mtime_ns,
            sys.intern(found["id"]),  # which all the files of a commit share
            sys.intern(fields.digest(found)),
            records.make_attributes(
                found.get("content_type"),
                found["options"] or None,
                fields.flag(found, "executable"),
            ),
            not found["exists"],
        )


class _IsFile(Exception):
    """The prefix is the name of a file."""


def _parse_url(url: str) -> tuple[str, str]:
    """Return the gateway and the prefix. No message repeats what may be a secret."""
    try:
        parts = urllib.parse.urlsplit(parse_base(url)[0])
    except InvalidArgument:
        raise InvalidArgument(
            f"a gateway's URL is http(s)://HOST:PORT/[BASE/]{ASSETS[1:]}/PREFIX, "
            "without a password; write '?' as %3F and '#' as %23"
        ) from None
    base, is_long, prefix = f"{parts.path}/".partition(f"{ASSETS}/")
    if not is_long:
        base, prefix = "", parts.path[1:]
    text = urllib.parse.unquote(prefix, errors="surrogateescape")
    return f"{parts.scheme}://{parts.netloc}{base}", names.normalise_prefix(text)


def _read_json(response: httpx.Response) -> Any:
    """Return None for a body that is not JSON. This blocks."""
    body = bytearray()
    for piece in response.iter_raw():
        body += piece
        if len(body) > _MAX_JSON:
            return None
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


async def _pause_or_raise(pauses: Iterator[float], error: Unreachable) -> None:
    """A time-out has had its wait already."""
    if isinstance(error, TimedOut) or (pause := next(pauses, None)) is None:
        raise error
    await trio.sleep(pause)
