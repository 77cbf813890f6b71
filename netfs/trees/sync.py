"""Two-way sync of a local folder with a prefix on a server."""

import contextlib
import logging
import os
import sys
from functools import partial

import trio

from netfs.core.names import STATE_FOLDER, ancestors
from netfs.errors import NotFound
from netfs.trees import transfer
from netfs.trees.copy import stage_content
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.ignores import IGNORE_FILES
from netfs.trees.interface import Change, File, Listing, Plan, Stage
from netfs.trees.merge import Merged, Version, merge, paths_of, version
from netfs.trees.run import Run, persist
from netfs.trees.sync_state import SyncState, advance

log = logging.getLogger("netfs.filestores")


class Sync:
    def __init__(
        self, run: Run, local: LocalFileStore, remote: NetfsFileStore, named: str
    ) -> None:
        """`named` is how later runs can find `remote` again."""
        self._run, self._local, self._remote = run, local, remote
        self._state = SyncState(local.root)
        self._head = {"remote": named, "location": remote.location}
        #: All that was done, also by attempts that did not get to their end.
        self.done = Merged([], [], {})

    async def run(self) -> Merged:
        merged = await persist(self._attempt)
        paths = (change.path for change in (*merged.pull, *merged.push))
        # Until both sides have the same rules, either may hide files from the sync.
        if not self._run.dry_run and any(p.endswith(IGNORE_FILES) for p in paths):
            await persist(self._attempt)
        return self.done

    async def _attempt(self) -> Merged:
        run, local, remote = self._run, self._local, self._remote
        async with contextlib.AsyncExitStack() as stack:
            stage = None
            async with remote.steady():
                # Before the stage makes the folder.
                if not (os.path.lexists(local.root) or await remote.all_files()):
                    raise NotFound(
                        f"neither {local.root!r} nor {remote.location} exists"
                    )
                if not run.dry_run:
                    stage = await stack.enter_async_context(local.stage())
                base, ours, theirs = await self._survey()
                merged = await self._merge(base, ours, theirs)
                if stage is None:
                    self.done = merged
                    return merged
                await stage_content(run, remote, local, stage, merged.pull, ours)
                await stage.prepare(Plan(merged.pull, careful=True), ours, None)
            await self._apply(merged, base, stage, theirs)
        return merged

    async def _survey(self) -> tuple[dict[str, Version], Listing, Listing]:
        """Scan both sides, and bring the base up to date."""
        run, state, thread = self._run, self._state, trio.to_thread.run_sync
        head = await thread(state.head)
        same = head is not None and head["location"] == self._remote.location
        if head and not same:
            log.warning("it was last synced with %s; starting anew", head["location"])
        base = await thread(state.base) if same else {}
        deleted: dict[str, str] = {}
        self._remote.on_deleted = deleted.__setitem__
        theirs = await self._remote.scan(run.rules())
        ours = await self._local.scan(run.rules())
        run.note([ours, theirs], keeps_folders=False)
        # Our own state is not one of the user's ignored files.
        run.ignored -= os.path.lexists(os.path.join(self._local.root, STATE_FOLDER))
        for path in theirs.files if ours.special else ():
            for part in ours.special.keys() & {path, *ancestors(path)}:
                run.left_out[path] = f"here, {part!r} is {ours.special[part]}"
        await transfer.identify(run, self._local, ours)

        stale = head != self._head
        stale |= same and await thread(
            state.recover, base, ours.files, theirs.files, self.done.conflicts
        )
        for path in paths_of(base, ours.files):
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
            await thread(state.save, self._head, base)
        return base, ours, theirs

    async def _merge(
        self, base: dict[str, Version], ours: Listing, theirs: Listing
    ) -> Merged:
        """The name for a conflict's copy may be ignored, and taken all the same."""
        mine, other = _shared(ours, theirs), _shared(theirs, ours)
        sides = (self._local, ours, mine), (self._remote, theirs, other)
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
                await transfer.identify(self._run, store, listing)
                shared.update((file.path, listing.files[file.path]) for file in found)

    async def _apply(
        self, merged: Merged, base: dict[str, Version], stage: Stage, theirs: Listing
    ) -> None:
        """The server goes first: it commits whole, and then has every version."""
        local, state, thread = self._local, self._state, trio.to_thread.run_sync
        if not (merged.pull or merged.push):
            await stage.commit()  # which clears what an earlier run left
            return
        async with self._remote.stage() as far:
            await transfer.bring(self._run, local, far, _new_to(theirs, merged.push))
            plan = Plan(merged.push, careful=True)
            await far.prepare(plan, theirs, partial(transfer.feed_of, local))
            await thread(state.begin, merged)
            await far.commit()
        self.done.push.extend(merged.push)
        self.done.conflicts.update(merged.conflicts)
        if merged.push:
            await thread(state.pushed)
        await stage.commit()
        self.done.pull.extend(merged.pull)
        for change in *merged.pull, *merged.push:
            advance(base, change.path, version(change.new))
        state.stamps.update((c.path, _stamp(c.new)) for c in merged.pull if c.new)
        state.stamps.update((change.path, far.stamp) for change in merged.push)
        await thread(state.save, self._head, base)


def _stamp(remote: File) -> str:
    return sys.intern(remote.fingerprint or "")


def _new_to(side: Listing, changes: list[Change]) -> list[File]:
    known = {file.sha512 for file in side.files.values() if not file.damaged}
    return [c.new for c in changes if c.new and c.new.sha512 not in known]


def _shared(side: Listing, other: Listing) -> dict[str, File]:
    """Leave out what the other side ignores, or has a symlink for."""
    hidden = {p for p in side.files if p not in other.files and other.hides(p)}
    if not hidden:
        return side.files
    return {path: file for path, file in side.files.items() if path not in hidden}
