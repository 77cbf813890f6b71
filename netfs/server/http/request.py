"""A request's head. No I/O."""

import re
import urllib.parse
from collections.abc import Sequence

import httptools

from netfs.errors import InvalidArgument, NetfsError, ProtocolError

Headers = Sequence[tuple[str, str]]

#: Fits the longest name, percent-encoded, with a token and options.
MAX_HEAD = 64 * 1024
_ORIGIN = re.compile("https?://([^/?]*)", re.IGNORECASE)
_STRAY_PERCENT = re.compile("%(?![0-9a-fA-F]{2})")


class Refusal(NetfsError):
    """An error that only HTTP has, with its status and headers."""

    def __init__(
        self, status: int, code: str, message: str, headers: Headers = ()
    ) -> None:
        super().__init__(message)
        self.status, self.code, self.headers = status, code, headers


class HttpRequest:
    """A request's method, path, query and headers, as undecoded Latin-1 text."""

    def __init__(self, head: bytes) -> None:
        #: By their names in lower case. Repeated ones are joined by commas.
        self.headers: dict[str, str] = {}
        #: Both still percent-encoded.
        self.path = self.query_text = ""
        parser = httptools.HttpRequestParser(self)
        try:
            parser.feed_data(head)
        except httptools.HttpParserUpgrade:
            pass  # an offer, which we need not take
        except httptools.HttpParserError:
            # Not in the parser's words, which may quote a token.
            raise not_http() from None
        self.method, version = parser.get_method().decode(), parser.get_http_version()
        self.is_old = version == "1.0"
        host = self.headers.get("host")
        if not (self.is_old or (version == "1.1" and host is not None)):
            raise not_http()
        if "," in (host or ""):
            raise ProtocolError("the request names several hosts")
        self.keeps_alive = not self.is_old and parser.should_keep_alive()
        #: Of the body; None if it is chunked.
        self.length: int | None = int(self.headers.get("content-length", 0))
        if (coding := self.headers.get("transfer-encoding")) is not None:
            if coding.lower() != "chunked" or self.is_old:
                raise ProtocolError("the only Transfer-Encoding is HTTP/1.1's chunked")
            self.length = None
        if self.path[:1] != "/" and (origin := _ORIGIN.match(self.path)):
            self.headers["host"], self.path = (
                origin[1],
                self.path[origin.end() :] or "/",
            )

    def on_url(self, target: bytes) -> None:
        self.path, _, self.query_text = target.decode("latin-1").partition("?")

    def on_header(self, name: bytes, value: bytes) -> None:
        key, text = name.lower().decode(), value.decode("latin-1").rstrip(" \t")
        self.headers[key] = (
            f"{self.headers[key]},{text}" if key in self.headers else text
        )

    def pairs(self) -> list[tuple[str, str]]:
        """Return the query, decoded."""
        parts = filter(None, self.query_text.replace("+", " ").split("&"))
        pairs = (part.partition("=") for part in parts)
        return [(unescape(key), unescape(value)) for key, _, value in pairs]

    def query(self) -> dict[str, str]:
        return dict(self.pairs()) if self.query_text else {}


def unescape(text: str) -> str:
    """Decode percent signs, once."""
    if "%" not in text and text.isascii():
        return text
    if _STRAY_PERCENT.search(text):
        raise InvalidArgument("a '%' in a URL must be written as %25")
    try:
        return urllib.parse.unquote_to_bytes(text.encode("latin-1")).decode()
    except UnicodeError:
        raise InvalidArgument("the URL is not percent-encoded UTF-8") from None


def not_http() -> ProtocolError:
    return ProtocolError("the request is not valid HTTP/1.1")


def too_long() -> Refusal:
    return Refusal(431, "limit-exceeded", f"the headers are over {MAX_HEAD} bytes")
