"""Making one tree hold the files of another."""

import contextlib
from collections.abc import Callable, Container, Iterable
from functools import partial
from typing import NamedTuple

from netfs.core.names import ancestors
from netfs.errors import InvalidArgument, LimitExceeded, NameClash, NotFound
from netfs.trees import transfer
from netfs.trees.delta import Similar
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.server import NetfsFileStore, Summary
from netfs.trees.filestores.server_writer import NetfsWriter
from netfs.trees.filestores.walk import join
from netfs.trees.ignores import IGNORE_FILES, IgnoreRules
from netfs.trees.interface import (
    Change,
    Destination,
    File,
    LeftOut,
    Listing,
    Plan,
    Source,
    TreeWriter,
)
from netfs.trees.run import Run, with_retries
from netfs.util import tasks


class CopyResult(NamedTuple):
    """What a copy changed, and how many of the source's files it left as they were."""

    plan: Plan
    unchanged: int


class _DestinationRules(IgnoreRules):
    """A destination's ignore rules, which record where they go beyond the source's.

    Deleting an ignore file there would expose the files that it protects.
    """

    def __init__(self, run: Run, wanted: Listing) -> None:
        super().__init__(run.global_ignores, run.ignores)
        self._wanted = wanted
        self._protected_folders: set[str] = set()

    def match(self, path: str, is_folder: bool) -> bool:
        ignored = super().match(path, is_folder)
        if ignored and not self._wanted.hides(path, is_folder):
            self._protected_folders.update(["", *ancestors(path)])
        return ignored

    def needed_ignore_files(self) -> set[str]:
        """Return the ignore files without which the next copy would delete more."""
        return {
            join(folder, name)
            for folder in self._protected_folders
            for name in IGNORE_FILES
        }


async def copy(
    run: Run,
    source: Source,
    dest: Destination,
    delete: bool = False,
    force: bool = False,
) -> CopyResult:
    _require_apart(source.location, dest.location)
    if isinstance(source, LocalFileStore) and isinstance(dest, LocalFileStore):
        source.keep_apart_from(dest)
    return await with_retries(run, partial(_attempt, run, source, dest, delete, force))


async def gather_content(
    run: Run,
    source: Source,
    dest: Destination,
    writer: TreeWriter,
    changes: Iterable[Change],
    present: Listing,
) -> None:
    """Give `writer` the content for `changes`, reusing what a local `dest` has."""
    needed = (change.new for change in changes if change.new and change.needs_content)
    missing = await transfer.missing_content(writer, needed)
    if missing and not dest.is_remote:
        by_digest = {file.sha512: file for file in present.files.values()}
        reusable = [
            by_digest[file.sha512] for file in missing if file.sha512 in by_digest
        ]
        del by_digest  # it is large, and the transfer is long
        # What fails here is fetched, and may be bound for another disk.
        with contextlib.suppress(LeftOut):
            await transfer.add(run, dest, writer, reusable, counts=False)
        missing = await writer.missing(missing) if reusable else missing
    await transfer.add(run, source, writer, missing, similar_in(dest, present, source))


async def read_source(
    run: Run,
    source: Source,
    wanted: Listing,
    present: Listing,
    writer: TreeWriter | None,
    sizes: Container[int],
) -> None:
    """Fill in the digests of files with those sizes, and leave out the unreadable."""

    def is_small_and_new(file: File) -> bool:
        return run.pace.is_small(file) and file.path not in present.files

    fill_in = partial(transfer.fill_in_digests, run, source, wanted)
    if isinstance(writer, NetfsWriter) and not source.is_remote:
        # They have passed its limits, and the server can work while more are read.
        wanted.leave_out(await fill_in(is_small_and_new, writer))
    to = writer if source.is_remote else None
    wanted.leave_out(await fill_in(lambda file: file.size in sizes, to))


def similar_in(dest: Destination, present: Listing, source: Source) -> Similar | None:
    """Chunks help only across a network, and need a source that can cut them."""
    if isinstance(source, NetfsFileStore) or (dest.is_remote and not source.is_remote):
        return Similar(dest, present.files.values())
    return None


async def _attempt(
    run: Run, source: Source, dest: Destination, delete: bool, force: bool
) -> CopyResult:
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(source.freeze())
        wanted, present = await _scan(run, source, dest, delete)
        _require_files(source, wanted, delete, force)
        wanted.leave_out(run.avoided)
        writer = None if run.dry_run else await stack.enter_async_context(dest.writer())
        rules = _DestinationRules(run, wanted)
        if present is None:
            # A listing that lacks an ignore file would have the ignored files deleted.
            async with dest.freeze() if delete else contextlib.nullcontext():
                present = await dest.scan(rules)
        for path in sorted(rules.needed_ignore_files()) if delete else ():
            if path in present.files and path not in wanted.files:
                del present.files[path]
                wanted.special[path] = (
                    "not deleted, as files that it may ignore are there"
                )
        _leave_out_blocked(wanted, present)
        await _add_hidden(dest, present, wanted)
        # Before the files are read, and before a bucket's content moves with that.
        planned = partial(_plan, wanted, present, delete, dest.has_folders)
        early_writer = writer
        if any(not file.sha512 for file in wanted.files.values()):
            try:
                await _require_within_limits(run, dest, planned(_differs))
            except LimitExceeded:  # unless enough files turn out to be unchanged
                await _require_within_limits(run, dest, planned(_surely_differs))
                early_writer = None

        sizes = {file.size for file in wanted.files.values()}
        # A file there that cannot be read keeps no digest, and so is replaced.
        await transfer.fill_in_digests(
            run, dest, present, lambda file: file.size in sizes
        )
        if writer is None:  # it need not be read to know that it differs
            sizes = {file.size for file in present.files.values()}
        await read_source(run, source, wanted, present, early_writer, sizes)
        run.record_skipped([wanted], dest.has_folders)

        await _require_within_limits(run, dest, plan := planned(_differs))
        if writer:
            await gather_content(run, source, dest, writer, plan.changes, present)
            await writer.prepare(plan, present, partial(transfer.producer_of, source))
            await writer.commit()
            run.inexact.update(writer.inexact)
        if isinstance(writer, NetfsWriter):
            run.skipped.update(writer.refused)
            plan = writer.without_refused(plan)
    return CopyResult(plan, len(wanted.files) - sum(1 for c in plan.changes if c.new))


async def _scan(
    run: Run, source: Source, dest: Destination, delete: bool
) -> tuple[Listing, Listing | None]:
    """Scan the source. Also list a server, where that listing makes it cheap."""
    if not isinstance(dest, NetfsFileStore):
        return await source.scan(run.rules()), None
    summary: Summary = []

    async def summarise() -> None:
        summary.extend(await dest.summary())

    async with tasks.group() as nursery:
        nursery.start_soon(summarise)  # the server lists while we do
        wanted = await source.scan(run.rules())
    rules = None if delete else run.rules()
    return wanted, await dest.scan_like(wanted, summary, rules) if summary else None


def _require_apart(source: str, dest: str) -> None:
    one, other = sorted([source.rstrip("/") + "/", dest.rstrip("/") + "/"])
    if other.startswith(one):
        raise InvalidArgument(f"{source} and {dest} overlap")


def _require_files(source: Source, listing: Listing, delete: bool, force: bool) -> None:
    if listing.files or (delete and force):
        return
    state = "has no files" if listing.exists else "does not exist"
    if delete:
        raise InvalidArgument(
            f"{source.location} {state}; add --force to delete everything all the same"
        )
    if not listing.exists:
        raise NotFound(f"{source.location} {state}")


async def _require_within_limits(run: Run, dest: Destination, plan: Plan) -> None:
    run.require_few_deletes(plan.changes, dest.location)
    if isinstance(dest, NetfsFileStore):
        await dest.writer().require_fit(plan.changes, len(plan.make) + len(plan.prune))


def _leave_out_blocked(wanted: Listing, present: Listing) -> None:
    """Leave out what belongs where the destination cannot be read or is not mounted."""
    if present.unstorable:
        paths = *wanted.files, *wanted.empty_folders
        found = ((path, present.why_left_out(path)) for path in paths)
        wanted.leave_out(
            {path: f"in the destination, {why}" for path, why in found if why}
        )


async def _add_hidden(dest: Destination, present: Listing, wanted: Listing) -> None:
    """List the files that only the destination ignores, so that they are compared."""
    if present.ignored:
        for path in wanted.files:
            hidden = path not in present.files and present.hides(path)
            if hidden and (file := await dest.entry(path)):
                present.files[path] = file


def _plan(
    wanted: Listing,
    present: Listing,
    delete: bool,
    has_folders: bool,
    differs: Callable[[File | None, File], bool],
) -> Plan:
    changes = [
        Change(path, old, new)
        for path, new in wanted.files.items()
        if differs(old := present.files.get(path), new)
    ]
    empty = [
        f for f in wanted.empty_folders if has_folders and not wanted.why_left_out(f)
    ]
    folders = {folder for path in wanted.files for folder in ancestors(path)}
    folders.update(empty, *map(ancestors, empty))
    written = {change.path for change in changes if change.old is None}
    for path, old in present.files.items():
        if path in wanted.files:
            continue
        # A file that is in a folder's way is replaced, like one in a file's way.
        if (delete or path in folders) and not wanted.hides(path):
            changes.append(Change(path, old, None))
        elif blocked := written.intersection(ancestors(path)):
            why = "is ignored" if delete else "is only removed with --delete"
            raise NameClash(
                f"cannot write {blocked.pop()!r}: it is a folder, and {path!r} {why}"
            )
    if delete:
        prune = [
            folder
            for folder in present.marked or present.empty_folders
            if folder not in folders
            and folder not in present.mount_points
            and not wanted.hides(folder, True)
        ]
    else:  # on a disk, an empty folder gives way to a file by itself
        prune = [f for f in present.marked if written.intersection([f, *ancestors(f)])]
    there = set(present.empty_folders)
    if empty and not delete:  # which removes the folders that it leaves empty
        for path in *present.files, *present.empty_folders:
            there.update(ancestors(path))
    return Plan(changes, [folder for folder in empty if folder not in there], prune)


def _surely_differs(old: File | None, new: File) -> bool:
    return old is None or old.damaged or old.size != new.size


def _differs(old: File | None, new: File) -> bool:
    return old is None or _surely_differs(old, new) or old.version != new.version
