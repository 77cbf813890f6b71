"""Lets the pages of the origins that the operator lists use the server."""

import re
from collections.abc import Collection

from netfs.server.http.request import Headers, HttpRequest, Refusal

_VARY = [("Vary", "Origin")]
_LIST = re.compile(r"[\w!#$%&'*+.^`|~, -]+", re.ASCII)


class Cors:
    """Cookies and remembered passwords are never allowed: a page brings its rights."""

    def __init__(self, origins: Collection[str] = ()) -> None:
        self._origins = frozenset(origins)

    def allows(self, origin: str) -> bool:
        return origin in self._origins or "*" in self._origins

    def headers(self, request: HttpRequest) -> Headers:
        """Return those for any response to `request`."""
        if not self._origins:
            return ()
        origin = request.headers.get("origin")
        if origin is None or not self.allows(origin):
            return _VARY
        return [
            *_VARY,
            ("Access-Control-Allow-Origin", origin if origin in self._origins else "*"),
            ("Access-Control-Expose-Headers", "*"),
        ]

    def preflight(self, request: HttpRequest) -> Headers | None:
        """Return the answer to a browser's question, or None if this is not one."""
        asked = request.headers
        if "access-control-request-method" not in asked or "origin" not in asked:
            return None
        if not self.allows(asked["origin"]):
            raise Refusal(403, "access-denied", "that origin is not a --cors-origin")
        methods = "GET, HEAD, PUT, POST, DELETE, COPY, MOVE"
        answer = [
            ("Access-Control-Allow-Methods", methods),
            ("Access-Control-Max-Age", "600"),
        ]
        if _LIST.fullmatch(names := asked.get("access-control-request-headers", "")):
            answer.append(("Access-Control-Allow-Headers", names))
        return answer
