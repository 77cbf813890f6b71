"""Makes signed URLs for the gateway, with no request to the server."""

import math
import time
import urllib.parse
from datetime import timedelta

from netfs.auth import sigv4
from netfs.core.names import Name, normalise
from netfs.core.records import make_attributes
from netfs.errors import InvalidArgument
from netfs.util import units

ASSETS = "/api/v1/assets"
#: The parameters that fix a download's file name, and an upload's largest size.
DISPOSITION, MAX_SIZE = "response-content-disposition", "x-netfs-max-size"
_METHODS = "GET", "HEAD", "PUT", "DELETE"
_PORTS = {"http": 80, "https": 443}


def signed_url(
    token: str | None,
    name: Name,
    base: str,
    method: str = "GET",
    expires: float | str | timedelta = "10m",
    filename: str | None = None,
    content_type: str | None = None,
    max_size: int | str | None = None,
) -> str:
    key_id, is_key, secret = (token or "").partition(":")
    if not is_key:
        raise InvalidArgument(
            "to sign a URL, the token must be an access key, ID:SECRET"
        )
    if (method := str(method).upper()) not in _METHODS:
        raise InvalidArgument(f"the method is one of {', '.join(_METHODS)}")
    if (seconds := math.ceil(units.parse_timeout(expires))) > sigv4.MAX_EXPIRES:
        raise InvalidArgument("a signed URL expires in at most 7 days")
    if method != "PUT" and (content_type, max_size) != (None, None):
        raise InvalidArgument("a content type and a largest size are for a PUT")
    base, host = parse_base(base)
    headers, query = {"host": host}, {}
    if filename is not None:
        if method not in ("GET", "HEAD"):
            raise InvalidArgument("a file name is for a GET")
        query[DISPOSITION] = _attachment(filename)
    if kind := make_attributes(content_type, None, False).content_type:
        headers = {"content-type": kind, **headers}
    if max_size is not None:
        query[MAX_SIZE] = str(units.parse_size(max_size))
    now = time.strftime(sigv4.TIME_FORMAT, time.gmtime())
    scope = f"{now[:8]}/us-east-1/s3/aws4_request"
    query |= {
        "X-Amz-Algorithm": sigv4.ALGORITHM,
        "X-Amz-Credential": f"{key_id}/{scope}",
        "X-Amz-Date": now,
        "X-Amz-Expires": str(seconds),
        "X-Amz-SignedHeaders": ";".join(headers),
    }
    path = f"{ASSETS}/{urllib.parse.quote(normalise(name))}"
    encoded = sigv4.encode_query(query.items())
    digest = sigv4.request_digest(method, path, encoded, headers, sigv4.UNSIGNED)
    signature = sigv4.sign(secret, scope, sigv4.ALGORITHM, now, scope, digest)
    return f"{base}{path}?{encoded}&X-Amz-Signature={signature}"


def parse_base(text: object) -> tuple[str, str]:
    """Return a gateway's URL, and its host as a browser would send it."""
    try:
        parts = urllib.parse.urlsplit(str(text).strip())
        host = (parts.hostname or "").encode("idna").decode()
        if not host or parts.query or parts.fragment or "@" in parts.netloc:
            raise ValueError
        host = f"[{host}]" if ":" in host else host
        if parts.port not in (_PORTS[parts.scheme], None):
            host += f":{parts.port}"
    except (ValueError, KeyError):
        raise InvalidArgument("that is not a URL such as https://host:8080") from None
    return f"{parts.scheme}://{host}{parts.path.rstrip('/')}", host


def _attachment(filename: str) -> str:
    if not (isinstance(filename, str) and filename.isprintable() and filename):
        raise InvalidArgument("a file name is text without control characters")
    plain = "".join(c if c.isascii() and c not in '"\\%' else "_" for c in filename)
    exact = f"; filename*=UTF-8''{urllib.parse.quote(filename, safe='')}"
    return f'attachment; filename="{plain}"{exact if plain != filename else ""}'
