"""Checkouts: new trees under ``checkouts/``, made of content that is mostly known."""

from collections.abc import Sequence
from functools import partial

from netfs.core import checkouts
from netfs.core.checkouts import FOLDER as FOLDER
from netfs.core.checkouts import MAX_DEFINITION as MAX_DEFINITION
from netfs.core.checkouts import prefix_of as prefix_of
from netfs.errors import ConditionFailed, NotFound
from netfs.trees import transfer
from netfs.trees.copying import read_source, similar_in
from netfs.trees.filestores.server import NetfsFileStore
from netfs.trees.interface import Change, File, Listing, Plan, Source
from netfs.trees.run import Run, with_retries


def parse_definition(text: str, where: str, mtime_ns: int) -> list[File]:
    """Read lines of ``sha512 size path``."""
    lines = checkouts.parse_definition(text, where)
    return [File(path, size, mtime_ns, None, sha512) for sha512, size, path in lines]


async def from_source(run: Run, source: Source, dest: NetfsFileStore) -> Plan:
    async def attempt() -> Plan:
        async with source.freeze(), dest.writer(exclusive=True) as writer:
            listing = await source.scan(run.rules())
            if not listing.files:
                state = "has no files" if listing.exists else "does not exist"
                raise NotFound(f"{source.location} {state}")
            listing.leave_out(run.avoided)
            await writer.require_fit(_plan(list(listing.files.values())).changes)
            if not run.dry_run:
                sizes = {file.size for file in listing.files.values()}
                await read_source(
                    run, source, listing, Listing(run.rules()), writer, sizes
                )
            run.record_skipped([listing], keeps_folders=False)
            plan = _plan(list(listing.files.values()))
            if not run.dry_run:
                similar = similar_in(dest, Listing(run.rules()), source)
                files = listing.files.values()
                await transfer.add_missing(run, source, writer, files, similar)
                refetch = partial(transfer.producer_of, source)
                await writer.prepare(plan, Listing(run.rules()), refetch)
                await writer.commit()
            return plan

    await _require_unused(dest)
    return await with_retries(run, attempt)


async def from_definition(
    run: Run, files: Sequence[File], dest: NetfsFileStore
) -> tuple[Plan, list[File]]:
    """Also return the files whose content is missing. With any, nothing is made."""

    async def attempt() -> tuple[Plan, list[File]]:
        async with dest.writer(exclusive=True) as writer:
            await writer.require_fit(_plan(files).changes)
            if missing := {
                f.sha512 for f in await transfer.missing_content(writer, files)
            }:
                return Plan(()), [file for file in files if file.sha512 in missing]
            plan = _plan(files)
            if not run.dry_run:
                await writer.prepare(plan, Listing(run.rules()), None)
                await writer.commit()
            return plan, []

    await _require_unused(dest)
    return await with_retries(run, attempt)


async def erase(run: Run, dest: NetfsFileStore) -> Plan:
    async def attempt() -> Plan:
        plan = Plan([Change(file.path, file, None) for file in await dest.all_files()])
        if not plan.changes:
            raise NotFound(f"{dest.location} does not exist")
        if not run.dry_run:
            async with dest.writer() as writer:
                await writer.prepare(plan, Listing(run.rules()), None)
                await writer.commit()
        return plan

    return await with_retries(run, attempt)


async def _require_unused(dest: NetfsFileStore) -> None:
    """Fail early, to save the transfer. The exclusive writer checks it again."""
    if (await dest.page("", 1)).entries:
        raise ConditionFailed(
            f"{dest.location} exists; choose another ID, or --erase it"
        )


def _plan(files: Sequence[File]) -> Plan:
    return Plan([Change(file.path, None, file) for file in files])
