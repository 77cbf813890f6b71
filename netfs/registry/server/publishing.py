"""Making a new version."""

import datetime
import hashlib
import os
from collections.abc import Sequence

import trio

from netfs.core import names
from netfs.core.read_all import read_all
from netfs.core.records import Attributes, Entry
from netfs.errors import ConditionFailed, InvalidName, LimitExceeded, NotFound
from netfs.protocol import wire
from netfs.protocol.wire import Header
from netfs.registry import documents, layout
from netfs.registry.documents import Link, Listed, Manifest, Spot, Summary
from netfs.registry.layout import PERMISSIONS, SERIES, SUMMARY, Place
from netfs.registry.permissions import Permissions, User, read_permissions
from netfs.registry.server import accounting
from netfs.registry.server.files import RegistryFiles
from netfs.registry.uploads import Item, PublishRequest
from netfs.util.units import format_size

_TICK = datetime.timedelta(microseconds=1)


class Publication:
    """Only ``write`` needs the registry's lock, so the slow steps come before it."""

    def __init__(
        self, shelf: RegistryFiles, user: User, upload: PublishRequest
    ) -> None:
        self._shelf, self._user, self._upload = shelf, user, upload

    async def admit(self) -> tuple[Place, Permissions | None, bool]:
        """Return its place, that project's permissions, and if it is on probation."""
        shelf, user, upload = self._shelf, self._user, self._upload
        project, granted, trusted = upload.project, None, True
        if project:
            granted = await shelf.load(read_permissions, project, PERMISSIONS)
        if granted is None:
            user.require_admin(f"create the project {project or upload.prefix!r}")
            if project and project[0].isupper():
                raise InvalidName(
                    f"a new project cannot be called {project!r}: names that start "
                    "with a capital are kept for series"
                )
        prefix = upload.prefix or ""
        project = project or await self._next((), prefix, (SERIES, prefix), PERMISSIONS)
        asset = project, upload.asset
        version = upload.version or await self._next(
            asset, "", (*asset, SERIES), SUMMARY
        )
        place = Place(*asset, version)
        if granted is not None:
            trusted = granted.is_trusted(user, place)
        # A number may be taken by now, unless the lock is held.
        if upload.project and upload.version and await shelf.is_taken(*place, SUMMARY):
            raise ConditionFailed(f"{str(place)!r} exists, and versions never change")
        return place, granted, upload.on_probation or not trusted

    async def rehearse(self, items: Sequence[Item]) -> Header:
        """Raise what ``write`` would, before any content is sent."""
        place, _, on_probation = await self.admit()
        reach, asset = self._user.reach, self._shelf.name(*place[:2])
        # Otherwise the quota would tell which content the latest version has.
        if reach is None or any(names.covers(each, asset) for each in reach.prefixes):
            await self._require_room(place, await self._manifest(place, items))
        for item in items:
            await trio.lowlevel.checkpoint()
            self._shelf.name(*place, item.path)
        return {**place._asdict(), "on_probation": on_probation}

    async def with_md5(self, items: Sequence[Item]) -> list[Item]:
        """Work the MD5 out here, so that a manifest never rests on a client's word."""
        shelf, reach = self._shelf, self._user.reach
        unknown = {item.sha512: item for item in items if not item.md5sum}
        digests = list(unknown)
        for start in range(0, len(digests), wire.MAX_NAMES):
            part = digests[start : start + wire.MAX_NAMES]
            if missing := await shelf.transaction.missing(part, reach):
                path = unknown[missing[0]].path
                raise NotFound(f"the server lacks the content for {path!r}")
        known = {}
        if unknown:
            _, previous = await self._previous((await self.admit())[0])
            known = {file.sha512: file.md5sum for file in previous.values()}
        scratch = shelf.name(layout.SCRATCH, os.urandom(16).hex())
        for sha512 in unknown.keys() - known.keys():
            await self._link(scratch, unknown[sha512])
            known[sha512] = await self._md5(scratch)
        await shelf.transaction.rollback()
        return [
            item._replace(md5sum=item.md5sum or known[item.sha512]) for item in items
        ]

    async def write(self, items: Sequence[Item]) -> Header:
        shelf, user, upload = self._shelf, self._user, self._upload
        place, granted, on_probation = await self.admit()
        manifest = await self._manifest(place, items)
        await self._require_room(place, manifest)
        for item in items:
            await self._link(shelf.name(*place, item.path), item)
        await accounting.save_manifest(shelf, place, manifest, {})
        await accounting.add_usage(shelf, place.project, documents.usage_of(manifest))
        if granted is None:
            granted = upload.permissions.over(Permissions([user.ids[0]]))
            await shelf.save(granted.dump(), place.project, PERMISSIONS)
        if upload.prefix:
            number = int(place.project.removeprefix(upload.prefix))
            await shelf.save({"last": number}, SERIES, upload.prefix)
        if upload.version is None:
            await shelf.save({"last": int(place.version)}, *place[:2], SERIES)
        finish = max(layout.now(), upload.started)
        if latest := await accounting.latest_of(shelf, *place[:2]):
            # Another proxy's clock may be ahead.
            finish = max(
                finish, (await accounting.summary_of(shelf, latest)).finish + _TICK
            )
        summary = Summary(user.ids[0], upload.started, finish, on_probation)
        await shelf.save(summary.dump(), *place, SUMMARY)
        if not on_probation:
            await accounting.release(shelf, place, summary)
        return accounting.describe(shelf, place, summary)

    async def _next(
        self, around: Sequence[str], prefix: str, counter: Sequence[str], mark: str
    ) -> str:
        """Counted, so that a deleted number never comes to mean something else."""
        number = (await self._shelf.field("last", int, *counter) or 0) + 1
        while await self._shelf.is_taken(*around, f"{prefix}{number}", mark):
            number += 1
        return f"{prefix}{number}"

    async def _previous(self, place: Place) -> tuple[Place, Manifest]:
        if latest := await accounting.latest_of(self._shelf, *place[:2]):
            return latest, await self._released(latest)
        return place, {}

    async def _manifest(self, place: Place, items: Sequence[Item]) -> Manifest:
        latest, previous = await self._previous(place)
        by_content = {file.sha512: path for path, file in reversed(previous.items())}
        others = {latest: previous}
        manifest: Manifest = {}
        for item in items:
            await trio.lowlevel.checkpoint()
            spots = [item.copy_of] if item.copy_of else []
            if item.sha512 in by_content:
                spots += Spot(latest, item.path), Spot(latest, by_content[item.sha512])
            link: Link | None = None
            for spot in spots:
                if spot.place not in others:
                    others[spot.place] = await self._released(spot.place)
                file = others[spot.place].get(spot.path)
                if not link and file and file.sha512 == item.sha512:
                    link = file.link_from(spot)
            manifest[item.path] = Listed(item.size, item.md5sum, item.sha512, link)
        return manifest

    async def _released(self, place: Place) -> Manifest:
        """Nothing links to a version on probation, so a rejection is simple."""
        summary = await self._shelf.load(documents.read_summary, *place, SUMMARY)
        if summary is None or summary.on_probation:
            return {}
        found = await self._shelf.load(documents.read_manifest, *place, layout.MANIFEST)
        return found or {}

    async def _require_room(self, place: Place, manifest: Manifest) -> None:
        limit = await self._shelf.field("limit", int, place.project, layout.QUOTA)
        if limit is not None and (size := documents.usage_of(manifest)):
            used = await accounting.usage_of(self._shelf, place.project)
            if used + size > limit:
                raise LimitExceeded(
                    f"{format_size(size)} more would exceed the quota of "
                    f"{place.project!r}, which uses {format_size(used)} of "
                    f"{format_size(limit)}"
                )

    async def _link(self, name: str, item: Item) -> None:
        await trio.lowlevel.checkpoint()
        attributes = Attributes(executable=item.executable)
        entry = Entry(name, item.size, item.sha512, item.mtime_ns, "", attributes)
        await self._shelf.transaction.link(entry, reach=self._user.reach)

    async def _md5(self, name: str) -> str:
        digest = hashlib.md5(usedforsecurity=False)

        async def take(data: bytes) -> None:
            digest.update(data)

        await read_all(await self._shelf.transaction.read(name), take)
        return digest.hexdigest()
