"""Making and reading tokens. No message repeats any part of one."""

import math
import time
from collections.abc import Iterable, Sequence
from typing import Any

import jwt

from netfs.auth.grants import Grant, NotSignedIn, Prefixes
from netfs.auth.keys import PrivateKey, PublicKey
from netfs.core.names import normalise_prefix
from netfs.errors import InvalidName

_ALGORITHM = "ES256"
#: Seconds that an issuer's clock may be ahead.
_LEEWAY = 60
_MALFORMED = (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError)


def issue(
    key: PrivateKey,
    subject: str,
    read: Sequence[str],
    write: Sequence[str],
    admin: bool,
    lifetime: float,
    audience: str | None = None,
    monitor: bool = False,
) -> str:
    now = time.time()
    claims = {"sub": subject, "iat": int(now), "exp": math.ceil(now + lifetime)}
    rights = {"read": read, "write": write, "admin": admin, "aud": audience}
    rights["monitor"] = monitor
    return jwt.encode(claims | {k: v for k, v in rights.items() if v}, key, _ALGORITHM)


def key_id(token: str) -> str | None:
    """Return the name that the token gives its key. Nothing is verified yet."""
    try:
        header = jwt.get_unverified_header(token)
    except _MALFORMED:
        raise NotSignedIn("the token is not a JWT") from None
    if header.get("alg") != _ALGORITHM:
        raise NotSignedIn(f"the token is not signed with {_ALGORITHM}")
    return header.get("kid")


def verify(token: str, key: PublicKey, audience: str | None) -> Grant | None:
    """Return what the token grants, or None if `key` did not sign it."""
    try:
        claims = jwt.decode(
            token,
            key,
            [_ALGORITHM],
            # An issuer's clock may be ahead, and "iat" restricts nothing.
            {"require": ["exp"], "verify_iat": False, "verify_nbf": False},
            audience=audience,
        )
        if type(claims["exp"]) not in (int, float):
            raise TypeError
        expires = float(claims["exp"])
        if float(claims.get("nbf", 0)) > time.time() + _LEEWAY:
            raise jwt.ImmatureSignatureError
    except jwt.InvalidSignatureError:
        return None
    except jwt.ExpiredSignatureError:
        raise NotSignedIn("the token has expired") from None
    except jwt.ImmatureSignatureError:
        raise NotSignedIn("the token is not valid yet") from None
    except jwt.MissingRequiredClaimError as error:
        raise NotSignedIn(f"the token lacks the claim {error.claim!r}") from None
    except jwt.InvalidAudienceError:
        raise NotSignedIn(
            "the token's 'aud' is not the server's --auth-audience"
        ) from None
    except _MALFORMED:
        raise NotSignedIn("the token or one of its claims is malformed") from None
    admin, monitor = (claims.get(name, False) for name in ("admin", "monitor"))
    if not (isinstance(admin, bool) and isinstance(monitor, bool)):
        name = "monitor" if isinstance(admin, bool) else "admin"
        raise NotSignedIn(f"the token's claim {name!r} is not true or false")
    read, write = (Prefixes(_prefixes(claims, name)) for name in ("read", "write"))
    subject = claims.get("sub") or None
    return Grant(read, write, admin, subject, expires=expires, monitor=monitor)


def _prefixes(claims: dict[str, Any], name: str) -> Iterable[str]:
    listed = claims.get(name, [])
    try:
        if isinstance(listed, list):
            return list(map(normalise_prefix, listed))
    except InvalidName:
        pass
    raise NotSignedIn(f"the token's claim {name!r} is not a list of prefixes")
