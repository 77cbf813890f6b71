"""S3's virtual hosts, which the gateway has to know too."""

from collections.abc import Sequence

from netfs.server.http.request import HttpRequest


def bucket_in(request: HttpRequest, domains: Sequence[str]) -> str | None:
    """Return the part of the request's host that comes before one of `domains`."""
    if not domains:
        return None
    host = request.headers.get("host", "").partition(":")[0].lower().removesuffix(".")
    found = [host.removesuffix(f".{d}") for d in domains if host.endswith(f".{d}")]
    return None if host in domains else min(found, key=len, default=None)
