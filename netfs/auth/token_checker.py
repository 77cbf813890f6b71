"""Finds the key that signed a token, among those given and those fetched."""

from collections.abc import Sequence

from netfs.auth import tokens
from netfs.auth.grants import Grant, NotSignedIn
from netfs.auth.jwks import KeySet
from netfs.auth.keys import PublicKey
from netfs.errors import Unreachable


class TokenChecker:
    """Verifies JWTs."""

    def __init__(
        self, keys: Sequence[PublicKey], jwks: str | None, audience: str | None
    ) -> None:
        self._keys, self._audience = keys, audience
        self._jwks = KeySet(jwks) if jwks else None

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

    async def check(self, token: str) -> Grant:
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
        return grant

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
