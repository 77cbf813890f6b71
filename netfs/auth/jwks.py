"""Keys that are fetched from a URL, and kept through its outages."""

import json
import logging
import math
import ssl
import urllib.parse
from typing import Any, NamedTuple

import httpx
import jwt
import trio

from netfs.auth.keys import PublicKey, is_p256
from netfs.errors import NetfsError, reason

log = logging.getLogger("netfs.access")

#: Seconds between fetches, and after one that failed.
REFRESH, RETRY = 300.0, 5.0
#: The fewest seconds between fetches for unknown keys, since anybody can cause one.
MIN_GAP = 5.0
#: Seconds for one fetch: within a client's default time for its greeting.
_TIMEOUT = 4.0
_MAX_BYTES = 1 << 20
#: A token that names no key is tried on each.
_MAX_KEYS = 32


class Key(NamedTuple):
    """A public key, and the ``kid`` by which tokens name it."""

    id: str | None
    public: PublicKey


class KeySet:
    """The keys at a JWKS URL, fetched again from time to time."""

    def __init__(self, url: str) -> None:
        self._url, parts = url, urllib.parse.urlsplit(url)
        #: The URL without a password or a query, for messages.
        self.source = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        #: By their id and their point on the curve.
        self.keys: dict[object, Key] = {}
        #: Why the last fetch failed, if it did.
        self.trouble: str | None = None
        self._tls = ssl.create_default_context()
        self._fetched = -math.inf
        self._wanted, self._done = trio.Event(), trio.Event()

    async def run(self) -> None:
        while True:
            await self._refresh()
            self._fetched = trio.current_time()
            self._done.set()
            self._wanted, self._done = trio.Event(), trio.Event()
            with trio.move_on_after(RETRY if self.trouble else REFRESH):
                await self._wanted.wait()

    async def catch_up(self) -> None:
        """Wait for a new fetch, unless there has just been one."""
        if trio.current_time() >= self._fetched + MIN_GAP:
            self._wanted.set()
            await self._done.wait()

    async def _refresh(self) -> None:
        try:
            keys = _parse(await self._fetch())
        except NetfsError as error:
            trouble = f"cannot fetch the keys at {self.source}: {error}"
            if trouble != self.trouble:
                log.warning("%s; keeping the %d known", trouble, len(self.keys))
            self.trouble = trouble
        else:
            if self.trouble or keys.keys() != self.keys.keys():
                log.info("using %d keys from %s", len(keys), self.source)
            self.keys, self.trouble = keys, None

    async def _fetch(self) -> bytes:
        with trio.move_on_after(_TIMEOUT):
            return await trio.to_thread.run_sync(self._get, abandon_on_cancel=True)
        raise NetfsError(f"no answer in {_TIMEOUT:g} s")

    def _get(self) -> bytes:
        # A compressed answer could unpack to any size.
        headers = {"Accept-Encoding": "identity"}
        try:
            with httpx.stream(
                "GET", self._url, headers=headers, verify=self._tls, timeout=_TIMEOUT
            ) as response:
                if response.status_code != 200:
                    raise NetfsError(f"the status is {response.status_code}")
                body = bytearray()
                for piece in response.iter_raw():
                    trio.from_thread.check_cancelled()
                    body += piece
                    if len(body) > _MAX_BYTES:
                        raise NetfsError("the answer is over 1 MiB")
                return bytes(body)
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            raise NetfsError(reason(error)) from None
        except ImportError:
            raise NetfsError("a SOCKS proxy in the environment needs socksio") from None


def _parse(body: bytes) -> dict[object, Key]:
    try:
        keys = list(filter(None, map(_key, json.loads(body)["keys"])))
    except (ValueError, LookupError, TypeError, RecursionError):
        raise NetfsError("the answer is not a JSON Web Key Set") from None
    if not 0 < len(keys) <= _MAX_KEYS:
        raise NetfsError(f"it has {len(keys)} keys for ES256, not 1 to {_MAX_KEYS}")
    return {(key.id, key.public.public_numbers()): key for key in keys}


def _key(item: Any) -> Key | None:
    """Return a key for ES256, or None: an issuer may list other kinds too."""
    try:
        if item.get("use", "sig") != "sig" or item.get("alg", "ES256") != "ES256":
            return None
        key, name = jwt.PyJWK(item, "ES256").key, item.get("kid")
    except (jwt.PyJWTError, ValueError, TypeError, AttributeError):
        return None
    if isinstance(key, PublicKey) and is_p256(key) and isinstance(name, str | None):
        return Key(name, key)
    return None
