"""Who can learn the names of files that are gone."""

import contextlib

import pytest

from netfs.auth.guard import GuardedStore
from support.kinds import KINDS, store_of_kind
from support.stores import commit


async def names_seen(reader):
    seen, after = set(), ""
    while after is not None:
        page = await reader.list("media", after, 2)
        seen |= {entry.name for entry in page.entries} | {after := page.next}
    return seen - {None}


@pytest.mark.parametrize("kind", KINDS)
async def test_public_reading_shows_none(kind, folder, issuer):
    checks = issuer.authenticator(public_read=["media"])
    async with store_of_kind(kind, folder) as store:
        await commit(store, {f"media/{n}": b"" for n in range(9)})
        await commit(store, {f"media/{n}": None for n in range(9) if n % 4})
        for grant, count in [
            (checks.without_token(None), 3),
            (await checks.with_token(issuer.token(read=["other"])), 3),
            (await checks.with_token(issuer.token(read=["media"])), 9),
        ]:
            guard = GuardedStore(store, grant)
            async with contextlib.aclosing(await guard.freeze("media", 9)) as view:
                assert len(await names_seen(view)) == count
            assert len(await names_seen(guard.begin())) <= count
