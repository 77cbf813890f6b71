"""What etcd's errors mean."""

from netfs.errors import (
    AccessDenied,
    LimitExceeded,
    NetfsError,
    NoSpace,
    ProtocolError,
    Unreachable,
)


class Uncertain(Unreachable):
    """A request was sent and not answered. It may have taken effect, or yet do so."""


class Compacted(Unreachable):
    """etcd no longer has the revision that a request names."""


class LeaseGone(Unreachable):
    """The lease that a request names has expired."""


class TokenGone(AccessDenied):
    """etcd no longer accepts its token; signing in again will help."""


FULL = (
    "etcd is full, and refuses writes; compact and defragment it or raise its "
    "--quota-backend-bytes, then run `etcdctl alarm disarm`"
)
NO_GATEWAY = (
    "it is not etcd 3.4 or later, or its JSON gateway is off; start etcd with "
    "--enable-grpc-gateway, or put `enable-grpc-gateway: true` in its config file"
)
_TOO_LARGE = "etcd's --max-request-bytes is below its default; raise it"
#: Errors by the words of their message, since gRPC's codes lump them together.
_KNOWN: dict[str, tuple[type[NetfsError], str]] = {
    "too many operations": (
        LimitExceeded,
        "etcd's --max-txn-ops is below its default; raise it",
    ),
    "request is too large": (LimitExceeded, _TOO_LARGE),
    "larger than max": (LimitExceeded, _TOO_LARGE),
    "database space exceeded": (
        NoSpace,
        FULL,
    ),
    "has been compacted": (Compacted, "etcd has compacted that revision"),
    "future revision": (Compacted, "etcd has gone back to an earlier revision"),
    "lease not found": (LeaseGone, "the proxy's lease in etcd has expired"),
    "invalid auth token": (TokenGone, "etcd refuses the token that it gave"),
    "auth store is old": (TokenGone, "etcd refuses the token that it gave"),
    "user name is empty": (AccessDenied, "etcd needs a user; give --etcd-user"),
    "authentication failed": (AccessDenied, "etcd refuses the user or the password"),
    "authentication is not enabled": (
        AccessDenied,
        "etcd has authentication off; leave out --etcd-user",
    ),
    "permission denied": (
        AccessDenied,
        "etcd needs an --etcd-user who may use the keys below --etcd-prefix",
    ),
    # These two are said before a request is proposed.
    "no leader": (Unreachable, "it has no leader, for lack of a quorum"),
    "too many requests": (Unreachable, "it is overloaded"),
}
_INVALID_ARGUMENT = 3


def translate(reply: object) -> NetfsError:
    """Return the error in a reply, or in one message of a stream."""
    if isinstance(reply, dict) and isinstance(reply.get("error"), dict):
        reply = reply["error"]
    if not isinstance(reply, dict):
        return Uncertain("it does not answer like etcd 3.4 or later")
    message = str(reply.get("message") or reply.get("error"))
    for words, (kind, meaning) in _KNOWN.items():
        if words in message:
            return kind(meaning)
    if reply.get("code") == _INVALID_ARGUMENT:
        return ProtocolError(f"etcd refuses a request: {message[:200]!r}")
    return Uncertain(repr(message[:200]))
