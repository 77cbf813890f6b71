"""AWS Signature Version 4, for S3's requests and for signed URLs. No I/O."""

import functools
import hashlib
import hmac
import urllib.parse
from collections.abc import Iterable, Mapping

ALGORITHM, UNSIGNED = "AWS4-HMAC-SHA256", "UNSIGNED-PAYLOAD"
#: The longest life of a signed URL, in seconds. It is S3's.
MAX_EXPIRES = 7 * 24 * 3600
TIME_FORMAT = "%Y%m%dT%H%M%SZ"

Pairs = Iterable[tuple[str, str]]


def encode_query(pairs: Pairs) -> str:
    quote = functools.partial(urllib.parse.quote, safe="")
    return "&".join(map("=".join, sorted((quote(k), quote(v)) for k, v in pairs)))


def request_digest(
    method: str, path: str, query: str, headers: Mapping[str, str], payload: str
) -> str:
    """Hash the canonical request. `path` and `query` are encoded already."""
    lines = [f"{name}:{_trimmed(value)}\n" for name, value in headers.items()]
    parts = method, path, query, "".join(lines), ";".join(headers), payload
    return hashlib.sha256("\n".join(parts).encode("latin-1", "replace")).hexdigest()


def sign(secret: str, scope: str, *lines: str) -> str:
    text = "\n".join(lines).encode()
    return hmac.digest(_signing_key(secret, scope), text, "sha256").hex()


def _trimmed(value: str) -> str:
    return " ".join(filter(None, value.replace("\t", " ").split(" ")))


@functools.lru_cache(256)
def _signing_key(secret: str, scope: str) -> bytes:
    key = f"AWS4{secret}".encode()
    for part in scope.split("/"):
        key = hmac.digest(key, part.encode(), "sha256")
    return key
