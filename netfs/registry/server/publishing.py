"""Making a new version."""

import contextlib
import datetime
import hashlib
import os
import posixpath
from collections.abc import Sequence

import trio

from netfs.core.read_all import read_all
from netfs.core.records import Attributes, Entry
from netfs.errors import ConditionFailed, InvalidName, LimitExceeded, NotFound
from netfs.protocol import wire
from netfs.protocol.wire import Header
from netfs.registry import documents, layout, uploads
from netfs.registry.documents import (
    FileRef,
    Manifest,
    ManifestEntry,
    ManifestLink,
    Summary,
)
from netfs.registry.layout import PERMISSIONS, SERIES, SUMMARY, Place
from netfs.registry.permissions import Permissions, User
from netfs.registry.server import accounting
from netfs.registry.server.files import RegistryFiles
from netfs.registry.server.limits import BackedTransaction
from netfs.registry.uploads import PublishItem, PublishRequest
from netfs.util.units import format_size

_TICK = datetime.timedelta(microseconds=1)
#: The lock, the manifest, the summary and the usage; then the latest and the log.
_ALWAYS_WRITTEN, _WRITTEN_ON_RELEASE = 4, 2


class Publication:
    """The steps of publishing one version: check the right to, hash, and write.

    Only ``write`` needs the registry's lock, so the slow steps come before it.
    """

    def __init__(
        self, files: RegistryFiles, user: User, upload: PublishRequest
    ) -> None:
        self._files, self._user, self._upload = files, user, upload
        asked = upload.project or upload.prefix, upload.asset, upload.version
        #: A refusal repeats only what was asked: the next number is not for strangers.
        self._action = f"publish {'/'.join(filter(None, asked))!r}"
        #: The permissions, the version, and whether the user was trusted with it.
        self._admitted: tuple[Permissions | None, str, bool] | None = None

    async def admit(self) -> tuple[Place, Permissions | None, bool]:
        """Raise unless the user may publish this.

        Return the version's place, its project's permissions (None for a new project),
        and whether it goes on probation.
        """
        files, upload = self._files, self._upload
        granted, prefix = await self._permissions(), upload.prefix or ""
        project = upload.project or await self._next_in_series(
            (), prefix, (SERIES, prefix), PERMISSIONS
        )
        asset = project, upload.asset
        version = upload.version or await self._next_in_series(
            asset, "", (*asset, SERIES), SUMMARY
        )
        while not (trusted := self._judge(granted, version)) and await files.is_file(
            layout.REJECTED, *asset, version
        ):
            if upload.version:
                raise ConditionFailed(
                    f"{str(Place(*asset, version))!r} was removed while on probation, "
                    "and may have been reviewed; give this version another name"
                )
            version = await self._next_in_series(
                asset, "", (*asset, SERIES), SUMMARY, int(version)
            )
        place = Place(*asset, version)
        # A number may be taken by now, unless the lock is held.
        if upload.project and upload.version and await files.is_taken(*place, SUMMARY):
            raise ConditionFailed(f"{str(place)!r} exists, and versions never change")
        self._admitted = granted, version, trusted
        return place, granted, upload.on_probation or not trusted

    def confirm(self) -> None:
        """Raise if a right that ``admit`` went by has run out since."""
        assert self._admitted
        granted, version, trusted = self._admitted
        self._user.confirm()
        self._user.require(self._judge(granted, version) == trusted, self._action)

    async def dry_run(self, items: Sequence[PublishItem]) -> Header:
        """Raise what ``write`` would, before any content is sent."""
        place, granted, on_probation = await self.admit()
        manifest = await self._manifest(place, items)
        await self._check_quota(place, manifest)
        await self._check_operations(place, manifest, granted is None, on_probation)
        for item in items:
            await trio.lowlevel.checkpoint()
            self._files.name(*place, item.path)
        return {**place._asdict(), "on_probation": on_probation}

    async def with_md5(self, items: Sequence[PublishItem]) -> list[PublishItem]:
        """Add each item's MD5, computed here rather than trusted from a client."""
        files, reach = self._files, self._user.reach
        unknown = {item.sha512: item for item in items if not item.md5sum}
        digests, doubtful = list(unknown), set[str]()
        for start in range(0, len(digests), wire.MAX_NAMES):
            part = digests[start : start + wire.MAX_NAMES]
            doubtful.update(await files.transaction.missing(part, reach))
        known = {}
        if unknown:
            _, previous = await self._previous((await self.admit())[0])
            known = {file.sha512: file.md5sum for file in previous.values()}
        scratch = files.name(layout.SCRATCH, os.urandom(16).hex())
        # Through a proxy, what one backend lacks may still be on a quorum.
        for sha512 in [*doubtful, *(unknown.keys() - known.keys() - doubtful)]:
            try:
                await self._link(scratch, unknown[sha512])
            except NotFound:
                path = unknown[sha512].path
                raise NotFound(f"the server lacks the content for {path!r}") from None
            known[sha512] = await self._md5(scratch)
        await files.transaction.rollback()
        return [
            item._replace(md5sum=item.md5sum or known[item.sha512]) for item in items
        ]

    async def write(self, items: Sequence[PublishItem]) -> Header:
        files, user, upload = self._files, self._user, self._upload
        place, granted, on_probation = await self.admit()
        manifest = await self._manifest(place, items)
        await self._check_quota(place, manifest)
        for item in items:
            await self._link(files.name(*place, item.path), item)
        await accounting.save_manifest(files, place, manifest, {})
        await accounting.add_usage(files, place.project, documents.usage_of(manifest))
        if granted is None:
            granted = upload.permissions.over(Permissions([user.ids[0]]))
            await files.save(granted.dump(), place.project, PERMISSIONS)
        if upload.prefix:
            number = int(place.project.removeprefix(upload.prefix))
            await files.save({"last": number}, SERIES, upload.prefix)
        if upload.version is None:
            await files.save({"last": int(place.version)}, *place[:2], SERIES)
        finish = max(layout.now(), upload.started)
        if latest := await accounting.latest_of(files, *place[:2]):
            # Another proxy's clock may be ahead.
            finish = max(
                finish, (await accounting.summary_of(files, latest)).finish + _TICK
            )
        digest = None
        if on_probation:
            digest = await trio.to_thread.run_sync(uploads.digest_of, items)
        summary = Summary(user.ids[0], upload.started, finish, on_probation, digest)
        await files.save(summary.dump(), *place, SUMMARY)
        if not on_probation:
            await accounting.release(files, place, summary)
        return accounting.describe(files, place, summary)

    async def _permissions(self) -> Permissions | None:
        """Return those of the project, or None if the user may create it."""
        user, upload, project = self._user, self._upload, self._upload.project
        if project:
            with contextlib.suppress(NotFound):
                granted = await accounting.permissions_for(
                    self._files, project, user, self._action
                )
                allowed = granted.may_publish(user, upload.asset, upload.version)
                user.require(allowed, self._action)
                return granted
        user.require_admin(f"create the project {project or upload.prefix!r}")
        if project and project[0].isupper():
            raise InvalidName(
                f"a new project cannot be called {project!r}: names that start "
                "with a capital are kept for series"
            )
        return None

    def _judge(self, granted: Permissions | None, version: str) -> bool:
        """Whether the user skips probation. Raises if it may not publish `version`."""
        if granted is None:
            return True
        user, asset = self._user, self._upload.asset
        user.require(granted.may_publish(user, asset, version), self._action)
        return granted.is_trusted(user, asset, version)

    async def _next_in_series(
        self,
        around: Sequence[str],
        prefix: str,
        counter: Sequence[str],
        mark: str,
        after: int = 0,
    ) -> str:
        """Return the next free number. A counter keeps deleted ones from reuse."""
        number = (after or await self._files.field("last", int, *counter) or 0) + 1
        while await self._files.is_taken(*around, f"{prefix}{number}", mark):
            number += 1
        return f"{prefix}{number}"

    async def _previous(self, place: Place) -> tuple[Place, Manifest]:
        if latest := await accounting.latest_of(self._files, *place[:2]):
            return latest, await self._released(latest)
        return place, {}

    async def _manifest(self, place: Place, items: Sequence[PublishItem]) -> Manifest:
        latest, previous = await self._previous(place)
        by_content = {file.sha512: path for path, file in reversed(previous.items())}
        others = {latest: previous}
        manifest: Manifest = {}
        for item in items:
            await trio.lowlevel.checkpoint()
            candidates = [item.copy_of] if item.copy_of else []
            if item.sha512 in by_content:
                candidates += (
                    FileRef(latest, item.path),
                    FileRef(latest, by_content[item.sha512]),
                )
            link: ManifestLink | None = None
            for ref in candidates:
                if ref.place not in others:
                    others[ref.place] = await self._released(ref.place)
                file = others[ref.place].get(ref.path)
                if not link and file and file.sha512 == item.sha512:
                    link = file.link_from(ref)
            manifest[item.path] = ManifestEntry(
                item.size, item.md5sum, item.sha512, link
            )
        return manifest

    async def _released(self, place: Place) -> Manifest:
        """Return a version's manifest, or an empty one if it is on probation.

        Nothing links to such a version, so that rejecting it needs no repair.
        """
        summary = await self._files.load(documents.read_summary, *place, SUMMARY)
        if summary is None or summary.on_probation:
            return {}
        found = await self._files.load(documents.read_manifest, *place, layout.MANIFEST)
        return found or {}

    async def _check_quota(self, place: Place, manifest: Manifest) -> None:
        files = self._files
        limit = await files.field("limit", int, place.project, layout.QUOTA)
        if limit is None:
            return
        if await self._knows_latest(place):
            size = documents.usage_of(manifest)
        else:  # or the answer would tell which content the latest version has
            size = sum(file.size for file in manifest.values())
        if not size:
            return
        if (used := await accounting.usage_of(files, place.project)) + size > limit:
            why = f"{format_size(size)} more would exceed the quota of "
            why += repr(place.project)
            if self._may_see(place.project):
                why += f", which uses {format_size(used)} of {format_size(limit)}"
            raise LimitExceeded(why)

    async def _check_operations(
        self, place: Place, manifest: Manifest, is_new: bool, on_probation: bool
    ) -> None:
        """To a proxy's backends, the registry's own files are writes like others."""
        transaction, upload = self._files.transaction, self._upload
        if not isinstance(transaction, BackedTransaction):
            return
        if await self._knows_latest(place):
            linked = [path for path, file in manifest.items() if file.link]
        else:
            linked = list(manifest)
        own = _ALWAYS_WRITTEN + len(set(map(posixpath.dirname, linked)))
        own += is_new + bool(upload.prefix) + (upload.version is None)
        own += 0 if on_probation else _WRITTEN_ON_RELEASE
        if (limit := transaction.max_operations) and len(manifest) + own > limit:
            raise LimitExceeded(
                f"{len(manifest):,} files and {own:,} of the registry's own are over "
                f"the backends' --max-operations of {limit}"
            )

    async def _knows_latest(self, place: Place) -> bool:
        if self._may_see(*place[:2]):
            return True
        if not (latest := await accounting.latest_of(self._files, *place[:2])):
            return True
        return (await accounting.summary_of(self._files, latest)).user in self._user.ids

    def _may_see(self, *path: str) -> bool:
        """For a user who may publish there. A local one has no token to limit it."""
        return not self._user.reach or self._user.may_know(self._files.name(*path))

    async def _link(self, name: str, item: PublishItem) -> None:
        await trio.lowlevel.checkpoint()
        attributes = Attributes(executable=item.executable)
        entry = Entry(name, item.size, item.sha512, item.mtime_ns, "", attributes)
        await self._files.transaction.link(entry, reach=self._user.reach)

    async def _md5(self, name: str) -> str:
        digest = hashlib.md5(usedforsecurity=False)

        async def take(data: bytes) -> None:
            digest.update(data)

        await read_all(await self._files.transaction.read(name), take)
        return digest.hexdigest()
