"""How files get into the cache: from the server, or without one from the caller."""

import contextlib
import logging
import os
import time

from netfs.client.cache.cache import Cache, CachedFile
from netfs.client.cache.drafts import Draft
from netfs.client.cache.pending_copies import remove_source
from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import Put
from netfs.client.session import Session
from netfs.client.sources import UploadSource
from netfs.client.transfers import Fetch, ignore_progress
from netfs.core.records import ALWAYS, Selection
from netfs.errors import Locked, NetfsError, NotFound, Unreachable, Unsupported

log = logging.getLogger(__name__)


async def refresh(cache: Cache, session: Session, runtime: Runtime, name: str) -> None:
    """Make the cached file current, unless it is fresh or the server is down."""
    cached = await runtime.offload(cache.find, name)
    if cached and cached.note and cache.is_fresh(cached.note):
        cache.use(cached.note)
    elif not await _revalidate(cache, session, runtime, name, cached):
        await _revalidate(cache, session, runtime, name, None)


def put_without_server(
    cache: Cache, put: Put, source: UploadSource, draft: Draft, move: bool
) -> None:
    """Put a file straight into the cache, as score.netfs does without a server."""
    if put.condition != ALWAYS:
        raise Unsupported("conditions need a server, and none is configured")
    with contextlib.closing(source):
        source.open()
        while source.whole is None and source.read():
            pass
    cache.store_only_copy(draft, put.name)
    if move and source.path and not _same(source.path, cache.path(put.name)):
        remove_source(source.path)


async def _revalidate(
    cache: Cache,
    session: Session,
    runtime: Runtime,
    name: str,
    cached: CachedFile | None,
) -> bool:
    """Download the file unless `cached` is current. False if it was, but has gone."""
    draft, asked_ns = cache.draft(), time.time_ns()
    selection = Selection(unless_digest=cached.sha512 if cached else None)
    meanwhile = draft.try_to_create if runtime.blocks and not cached else None
    fetch = Fetch(name, selection, draft, ignore_progress, meanwhile)
    try:
        reading = await fetch.run(session, runtime, 1)
        if cached and reading.length is None:
            return await runtime.offload(cache.confirm, cached, reading.entry)
        await runtime.offload(cache.install, draft, reading.entry, asked_ns)
    except NetfsError as error:
        if cached and (isinstance(error, NotFound) or fetch.ever_begun):
            discard = cache.drop if isinstance(error, NotFound) else cache.invalidate
            await runtime.offload(discard, name, cached.fingerprint)
            raise
        # score.netfs sends no file while somebody is overwriting it.
        offline = isinstance(error, Unreachable | Locked) and not session.lost
        if not (offline and cached and cached.note):
            raise
        log.warning("serving the cached %r: %s", name, error)
        cache.use(cached.note)
    finally:
        if draft.path:
            await runtime.clean_up(draft.close)
    return True


def _same(one: str, other: str) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)
