"""Two-way sync of a local folder with a prefix on a server."""

import contextlib
import dataclasses
import logging
import os
import sys
from functools import partial

import trio

from netfs.core.names import STATE_FOLDER, ancestors
from netfs.errors import NotFound
from netfs.trees import transfer
from netfs.trees.copying import gather_content, similar_in
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.ignores import IGNORE_FILES
from netfs.trees.interface import Change, File, Listing, Plan, TreeWriter
from netfs.trees.run import Run, with_retries
from netfs.trees.two_way.merge import (
    FileVersion,
    MergeResult,
    merge,
    merge_folders,
    paths_of,
    version,
)
from netfs.trees.two_way.sync_state import SyncState, advance

log = logging.getLogger("netfs.filestores")


class Sync:
    """One two-way sync: it scans both sides, merges them, pushes and then pulls."""

    def __init__(
        self, run: Run, local: LocalFileStore, server: NetfsFileStore, server_spec: str
    ) -> None:
        """`server_spec` is the URL or store name by which later runs find `server`."""
        self._run, self._local, self._server = run, local, server
        self._state = SyncState(local.root)
        self._header = {"remote": server_spec, "location": server.location}
        #: All that was done, also by attempts that did not get to their end.
        self.done = MergeResult([], [], {})
        #: The empty folders that were made and removed, here and on the server.
        self.folders = Plan(()), Plan(())

    async def run(self) -> MergeResult:
        merged = await with_retries(self._run, self._attempt)
        paths = (change.path for change in (*merged.pull, *merged.push))
        # Until both sides have the same rules, either may hide files from the sync.
        if not self._run.dry_run and any(p.endswith(IGNORE_FILES) for p in paths):
            await with_retries(self._run, self._attempt)
        return self.done

    async def _attempt(self) -> MergeResult:
        run, local, server = self._run, self._local, self._server
        async with contextlib.AsyncExitStack() as stack:
            local_writer = None
            async with server.freeze():
                # Before the writer makes the folder.
                if not (
                    os.path.lexists(local.root)
                    or await server.all_files()
                    or await server.marked_folders()
                ):
                    raise NotFound(
                        f"neither {local.root!r} nor {server.location} exists"
                    )
                if not run.dry_run:
                    local_writer = await stack.enter_async_context(local.writer())
                base, ours, theirs = await self._scan_both_sides()
                merged = await self._merge(base, ours, theirs)
                pull, push = self._plans(merged, ours, theirs)
                await server.writer().require_fit(
                    push.changes, len(push.make) + len(push.prune)
                )
                if local_writer is None:
                    self.done, self.folders = merged, (pull, push)
                    return merged
                await gather_content(
                    run, server, local, local_writer, merged.pull, ours
                )
                await local_writer.prepare(pull, ours, None)
            await self._apply(merged, pull, push, base, local_writer, theirs)
        return merged

    def _plans(
        self, merged: MergeResult, ours: Listing, theirs: Listing
    ) -> tuple[Plan, Plan]:
        self._run.require_few_deletes(merged.pull, self._local.location)
        self._run.require_few_deletes(merged.push, self._server.location)
        if not self._server.has_folders:
            ours = dataclasses.replace(ours, empty_folders=[])
        # A new or emptied server removes no folders, as it deletes no files.
        base = self._state.folders if theirs.exists else ()
        return merge_folders(base, ours, theirs, merged)

    async def _scan_both_sides(self) -> tuple[dict[str, FileVersion], Listing, Listing]:
        """Scan both sides, and bring the base up to date."""
        run, state, thread = self._run, self._state, trio.to_thread.run_sync
        header = await thread(state.header)
        same = header is not None and header["location"] == self._server.location
        if header and not same:
            log.warning("it was last synced with %s; starting anew", header["location"])
        base = await thread(state.base) if same else {}
        deleted: dict[str, str] = {}
        self._server.on_deleted = deleted.__setitem__
        theirs = await self._server.scan(run.rules())
        self._local.mounts = state.mounts | self._local.mounts
        ours = await self._local.scan(run.rules())
        ours.leave_out(run.avoided)
        ours.leave_out(await transfer.fill_in_digests(run, self._local, ours))
        self._local.unload_digests()  # the listing has them, and memory is short
        run.record_skipped([ours, theirs], self._server.has_folders)
        # Our own state is not one of the user's ignored files.
        run.ignored -= os.path.lexists(os.path.join(self._local.root, STATE_FOLDER))
        for path in theirs.files if ours.special else ():
            for part in ours.special.keys() & {path, *ancestors(path)}:
                run.left_out[path] = f"here, {part!r} is {ours.special[part]}"

        inside = {p: n for p, n in self._local.mounts.items() if not os.path.isabs(p)}
        stale = header != self._header or state.mounts != inside
        state.mounts = inside
        stale |= same and await thread(
            state.recover, base, ours.files, theirs.files, self.done.conflicts
        )
        for path in paths_of(base, ours.files):
            if ours.why_left_out(path):  # its base must last until it is back
                continue
            mine, other = version(ours.files.get(path)), version(theirs.files.get(path))
            stamp = _stamp(theirs.files[path]) if other else deleted.get(path)
            # A server remembers deletes, and its stamps only rise. Otherwise it has
            # lost the file, is new, or was restored from a backup.
            lost = stamp is None or stamp < state.stamps.get(path, "")
            if stamp and other and mine == other and stamp != state.stamps.get(path):
                state.stamps[path], stale = stamp, True
            known = mine if mine == other else None if lost else base.get(path)
            if mine != other and (ours.hides(path) or theirs.hides(path)):
                known = None
            if known != base.get(path):
                advance(base, path, known)
                stale = True
        if stale and not run.dry_run:
            if not same:
                await thread(state.drop_steps)
            await thread(state.save, self._header, base)
        return base, ours, theirs

    async def _merge(
        self, base: dict[str, FileVersion], ours: Listing, theirs: Listing
    ) -> MergeResult:
        """Merge, also looking at ignored files whose names a conflict's copy wants."""
        mine, other = _shared(ours, theirs), _shared(theirs, ours)
        sides = (self._local, ours, mine), (self._server, theirs, other)
        seen: set[str] = set()
        while True:
            merged = merge(base, mine, other)
            changes = *merged.pull, *merged.push
            aside = {c.path for c in changes if c.new and c.new.path != c.path} - seen
            hidden = [path for path in aside if ours.hides(path) or theirs.hides(path)]
            if not hidden:
                return merged
            seen.update(hidden)
            for store, listing, shared in sides:
                found = [file for path in hidden if (file := await store.entry(path))]
                listing.files.update((file.path, file) for file in found)
                await transfer.fill_in_digests(self._run, store, listing)
                shared.update((file.path, listing.files[file.path]) for file in found)

    async def _apply(
        self,
        merged: MergeResult,
        pull: Plan,
        push: Plan,
        base: dict[str, FileVersion],
        local_writer: TreeWriter,
        theirs: Listing,
    ) -> None:
        """Commit on the server first: that is atomic, and it then has every version."""
        local, state, thread = self._local, self._state, trio.to_thread.run_sync
        if not (any(pull[:3]) or any(push[:3])) and {*theirs.marked} == state.folders:
            await local_writer.commit()  # which clears what an earlier run left
            return
        async with self._server.writer() as server_writer:
            new = _new_to(theirs, merged.push)
            similar = similar_in(self._server, theirs, local)
            await transfer.add_missing(self._run, local, server_writer, new, similar)
            await server_writer.prepare(
                push, theirs, partial(transfer.producer_of, local)
            )
            await thread(state.begin, merged)
            await server_writer.commit()
        self._run.skipped.update(server_writer.refused)
        push = server_writer.without_refused(push)
        marked = {*theirs.marked, *push.make}.difference(push.prune)
        self.done.push.extend(merged.push)
        self.done.conflicts.update(merged.conflicts)
        if merged.push:
            await thread(state.pushed)
        await local_writer.commit()
        self._run.inexact.update(local_writer.inexact)
        self.done.pull.extend(merged.pull)
        here, there = (
            Plan((), [*old.make, *plan.make], [*old.prune, *plan.prune])
            for old, plan in zip(self.folders, (pull, push), strict=True)
        )
        self.folders, state.folders = (here, there), marked
        for change in *merged.pull, *merged.push:
            advance(base, change.path, version(change.new))
        state.stamps.update((c.path, _stamp(c.new)) for c in merged.pull if c.new)
        state.stamps.update(
            (change.path, server_writer.stamp) for change in merged.push
        )
        await thread(state.save, self._header, base)


def _stamp(on_server: File) -> str:
    return sys.intern(on_server.fingerprint or "")


def _new_to(side: Listing, changes: list[Change]) -> list[File]:
    known = {file.sha512 for file in side.files.values() if not file.damaged}
    return [c.new for c in changes if c.new and c.new.sha512 not in known]


def _shared(side: Listing, other: Listing) -> dict[str, File]:
    """Return the files of `side`, less those that `other` ignores or cannot hold."""
    hidden = {p for p in side.files if p not in other.files and other.hides(p)}
    if not hidden:
        return side.files
    return {path: file for path, file in side.files.items() if path not in hidden}
