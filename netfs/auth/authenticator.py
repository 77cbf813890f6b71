"""Where tokens are checked: turns a token, or the lack of one, into a grant."""

import hashlib
from collections.abc import Sequence

from netfs.auth import tokens
from netfs.auth.grants import ALL, Grant, NotSignedIn, Prefixes
from netfs.auth.jwks import KeySet
from netfs.auth.keys import PublicKey
from netfs.errors import Unreachable
from netfs.util.networks import Network, is_within


class Authenticator:
    """Holds the keys and the rules by which a server decides what a caller may do."""

    def __init__(
        self,
        keys: Sequence[PublicKey],
        jwks: str | None = None,
        audience: str | None = None,
        public_read: Sequence[str] = (),
        trust: Sequence[Network] = (),
    ) -> None:
        self._keys, self._audience, self._trust = keys, audience, trust
        self._jwks = KeySet(jwks) if jwks else None
        self._public = Prefixes(public_read)

    @property
    def ready(self) -> bool:
        """Whether there is any key to check a token with."""
        return bool(self._keys or (self._jwks and self._jwks.keys))

    @property
    def problems(self) -> list[str]:
        return [self._jwks.trouble] if self._jwks and self._jwks.trouble else []

    async def run(self) -> None:
        """Keep the keys fresh."""
        if self._jwks:
            await self._jwks.run()

    def without_token(self, host: str | None) -> Grant:
        """Return a peer's grant. `host` is None if its address proves nothing."""
        if host is not None and is_within(host, self._trust):
            return Grant(ALL, ALL, sender=f"host {host}")
        return Grant(self._public, anonymous=True)

    async def with_token(self, token: str) -> Grant:
        """Verify a token, and return what it grants."""
        name = tokens.key_id(token)
        grant = self._by_given_keys(token) or self._by_fetched_keys(token, name)
        if grant is None and self._jwks:
            await self._jwks.catch_up()
            grant = self._by_fetched_keys(token, name)
            if grant is None and not self._jwks.keys:
                raise Unreachable("the server has not yet got its keys for tokens")
        if grant is None:
            raise NotSignedIn("the token is not signed by a key that the server knows")
        # Hashed, so that it is short, safe to store, and never the token itself.
        who = f"sub {grant.subject}" if grant.subject else f"token {token}"
        sender = hashlib.sha256(who.encode(errors="surrogatepass")).hexdigest()[:32]
        return grant._replace(read=grant.read | self._public, sender=sender)

    def _by_given_keys(self, token: str) -> Grant | None:
        grants = (tokens.verify(token, key, self._audience) for key in self._keys)
        return next(filter(None, grants), None)

    def _by_fetched_keys(self, token: str, name: str | None) -> Grant | None:
        if (jwks := self._jwks) is None:
            return None
        for identity, key in jwks.keys.items():
            fits = name is None or key.id in (None, name)
            if fits and (grant := tokens.verify(token, key.public, self._audience)):
                return grant._replace(revoked=lambda: identity not in jwks.keys)  # noqa: B023
        return None
