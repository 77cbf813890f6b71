"""Turns a token, an access key, or the lack of both, into a grant."""

import hashlib
import hmac
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import trio

from netfs.auth.access_keys import AccessKey, KeyFile
from netfs.auth.grants import ALL, Grant, NotSignedIn, Prefixes
from netfs.util.networks import Network, is_within

if TYPE_CHECKING:
    from netfs.auth.keys import PublicKey


class Authenticator:
    """Holds the keys and the rules by which a server decides what a caller may do."""

    def __init__(
        self,
        keys: "Sequence[PublicKey]",
        jwks: str | None = None,
        audience: str | None = None,
        public_read: Sequence[str] = (),
        trust: Sequence[Network] = (),
        access_keys: str | None = None,
    ) -> None:
        self._public, self._trust = Prefixes(public_read), trust
        self._key_file = KeyFile(access_keys) if access_keys else None
        self._grants: dict[str, tuple[AccessKey, Grant]] = {}
        self._tokens = None
        if keys or jwks:  # access keys alone need no extra
            from netfs.auth.token_checker import TokenChecker

            self._tokens = TokenChecker(keys, jwks, audience)

    @property
    def has_access_keys(self) -> bool:
        return self._key_file is not None

    @property
    def ready(self) -> bool:
        """Whether there is any key to check a caller with."""
        return bool(self._key_file or (self._tokens and self._tokens.ready))

    @property
    def problems(self) -> list[str]:
        found = self._tokens.problems if self._tokens else []
        trouble = self._key_file and self._key_file.trouble
        return [*found, trouble] if trouble else found

    async def run(self, on_change: Callable[[], None] = lambda: None) -> None:
        """Keep the keys fresh. After `on_change`, grants need to be ``renewed``."""

        def changed() -> None:
            self._grants.clear()
            on_change()

        async with trio.open_nursery() as nursery:
            if self._tokens:
                nursery.start_soon(self._tokens.run)
            if self._key_file:
                nursery.start_soon(self._key_file.run, changed)

    def without_token(self, host: str | None) -> Grant:
        """Return a peer's grant. `host` is None if its address proves nothing."""
        if host is not None and self._trust and is_within(host, self._trust):
            return Grant(ALL, ALL, sender=f"host {host}", deleted=ALL)
        return Grant(self._public, anonymous=True)

    async def with_token(self, token: str) -> Grant:
        """Verify a token or an ``ID:SECRET``, and return what it grants."""
        key_id, is_key, secret = token.partition(":")
        if is_key:
            key = self.find_key(key_id)
            if not (_same(key.secret if key else "", secret) and key):
                raise NotSignedIn(
                    "the server has no access key with that id and secret"
                )
            return self.with_key(key)
        if not self._tokens:
            raise NotSignedIn("the server takes only access keys, as ID:SECRET")
        return self._complete(await self._tokens.check(token), token)

    def find_key(self, key_id: str) -> AccessKey | None:
        return self._key_file.keys.get(key_id) if self._key_file else None

    def with_key(self, key: AccessKey) -> Grant:
        """Return the grant of a key whose secret the caller has shown that it knows."""

        def revoked() -> bool:
            now = self.find_key(key.id)
            return now is None or now.secret != key.secret

        if (known := self._grants.get(key.id)) and known[0] is key:
            return known[1]
        rights = Prefixes(key.read), Prefixes(key.write), key.admin, key.subject
        grant = Grant(*rights, monitor=key.monitor, key_id=key.id, revoked=revoked)
        self._grants[key.id] = key, (grant := self._complete(grant, ""))
        return grant

    def renewed(self, grant: Grant) -> Grant:
        """Return what its access key allows now. One that is revoked stays so."""
        if (
            grant.key_id
            and not grant.revoked()
            and (key := self.find_key(grant.key_id))
        ):
            return self.with_key(key)._replace(publisher=grant.publisher)
        return grant

    def _complete(self, grant: Grant, token: str) -> Grant:
        # Hashed, so that it is short, safe to store, and never the token itself.
        who = f"sub {grant.subject}" if grant.subject else f"token {token}"
        sender = hashlib.sha256(who.encode(errors="surrogatepass")).hexdigest()[:32]
        read = grant.read | self._public
        return grant._replace(read=read, sender=sender, deleted=grant.read)


def _same(one: str, other: str) -> bool:
    """Compare in a time that tells nothing, not even a length."""
    first, second = (
        hashlib.sha256(each.encode(errors="surrogatepass")).digest()
        for each in (one, other)
    )
    return hmac.compare_digest(first, second)
