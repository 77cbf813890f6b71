"""``GET`` and ``HEAD`` of a file's content."""

import re
import time
from collections.abc import Callable, Mapping

from netfs.auth.urls import DISPOSITION
from netfs.core.records import Entry, Selection
from netfs.errors import InvalidArgument
from netfs.frontends.http import attributes
from netfs.server.http import conditions, downloads, signatures
from netfs.server.http.frontend import Call
from netfs.server.http.request import Headers

#: How many versions are remembered that were sent within their own second.
_EARLY = 10_000
_RELAYED = frozenset({"origin", "if-modified-since", "if-unmodified-since"})


class Downloads:
    """Answers with a file, or with where a backend has it."""

    def __init__(self, direct_url: Callable[[Entry], str | None] | None) -> None:
        self._direct_url = direct_url
        #: By name and date, the version that was sent while another could still get
        #: the same date. Empty if there have been several.
        self._early: dict[int, str] = {}

    async def get(self, call: Call) -> None:
        request, extra = call.request, _disposition(call)
        asked = request.headers
        if self._direct_url and not extra and await self._redirect(call):
            return
        if request.method == "HEAD":  # only GET has ranges
            asked = {name: value for name, value in asked.items() if name != "range"}

        def describe(entry: Entry, span: range | None) -> Headers:
            if entry.mtime_ns // 10**9 >= int(time.time()):
                self._note(entry)
            return [*attributes.to_headers(entry), *extra]

        await downloads.send(call, asked, attributes.etag, describe, self._is_known)

    async def _redirect(self, call: Call) -> bool:
        """Send a download on to a backend that has just shown that it has the file."""
        asked = call.request.headers
        # A redirect loses a page's origin, and a backend's dates are its own.
        if call.request.method != "GET" or not _RELAYED.isdisjoint(asked):
            return False
        probe = await call.transaction.read(call.name, Selection(0, 1))
        await probe.aclose()
        if url := self._direct_url and self._direct_url(probe.entry):
            kind = attributes.to_headers(probe.entry)[0]
            headers = [kind, ("Location", url), ("Cache-Control", "no-store")]
            await call.exchange.respond(302, headers)
        return bool(url)

    def _note(self, entry: Entry) -> None:
        key, version = _dated(entry), entry.sha512[:32]
        if self._early.setdefault(key, version) != version:
            self._early[key] = ""
        if len(self._early) > _EARLY:
            del self._early[next(iter(self._early))]

    def _is_known(
        self, asked: Mapping[str, str], name: str, entry: Entry, tag: str
    ) -> bool:
        if not conditions.is_known(asked, name, entry, tag):
            return False
        version = entry.sha512[:32]
        return "if-none-match" in asked or version == self._early.get(
            _dated(entry), version
        )


def _dated(entry: Entry) -> int:
    return hash((entry.name, conditions.last_modified(entry)))


def _disposition(call: Call) -> Headers:
    """Only a URL's signer chooses the file name."""
    if not signatures.is_in_query(call.request):
        return ()
    if (value := call.request.query().get(DISPOSITION)) is None:
        return ()
    if not re.fullmatch("[ -~]+", value):
        raise InvalidArgument(f"{DISPOSITION} must be printable ASCII")
    return [("Content-Disposition", value)]
