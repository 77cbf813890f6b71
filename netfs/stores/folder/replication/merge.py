"""Decides what other replicas' versions change in this one."""

from collections.abc import Iterator, Mapping

from netfs.core import stamps
from netfs.core.names import ancestors
from netfs.core.records import Entry
from netfs.errors import CommitFailed
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.staging import FolderWrite, Writes
from netfs.util.tasks import in_turns


def outranks(write: FolderWrite, ours: Entry | None) -> bool:
    """Whether `write` is newer than our version, or repairs it."""
    if ours is None or write.entry.stamp > ours.stamp:
        return True
    return write.entry.stamp == ours.stamp and bool(ours.damage and write.staged)


class Merge:
    """Plans the writes that bring other replicas' versions into this one.

    Their names must stay locked until the plan is committed.
    """

    def __init__(self, catalog: FolderCatalog) -> None:
        self._catalog = catalog
        self.plan = Writes()
        #: The names that clashed, as file against folder.
        self.rivals: dict[str, None] = {}
        #: Our files that must be moved to conflicts rather than lost, and why.
        self.aside: dict[str, str] = {}

    async def take(self, writes: list[FolderWrite]) -> None:
        async for write in in_turns(writes):
            if outranks(write, ours := self._ours(write.entry.name)):
                self._plan(self._checked(write, ours))
        newest_first = sorted(
            (write.entry for write in self.plan.writes.values()),
            key=_rank,
            reverse=True,
        )
        async for entry in in_turns(newest_first):
            if self.plan.puts(entry.name):
                await self._settle_clashes(entry)

    def keep_rivals(self, rivals: Mapping[str, str]) -> None:
        """Have our files that have these stamps set aside, if they are to give way."""
        for name, stamp in rivals.items():
            ours, write = self._ours(name), self.plan.writes.get(name)
            live = ours and not ours.deleted and ours.stamp == stamp
            if ours and live and write and write.entry.sha512 != ours.sha512:
                self.aside[name] = "was also written on the other side of a split"

    async def require_whole(self, members: Mapping[str, set[str]]) -> None:
        """Refuse to take a part of a commit without the rest."""
        taken = {write.entry.stamp for write in self.plan.writes.values()}
        for stamp in taken.intersection(members):
            async for name in in_turns(members[stamp]):
                write = self.plan.writes.get(name)
                entry = write.entry if write else self._ours(name)
                if entry is None or entry.stamp < stamp:
                    raise CommitFailed(
                        f"a repair lacks {name!r}, which its commit wrote"
                    )

    def _ours(self, name: str) -> Entry | None:
        row = self._catalog.get(name)
        return row.entry if row else None

    def _checked(self, write: FolderWrite, ours: Entry | None) -> FolderWrite:
        theirs = write.entry
        if write.staged or theirs.deleted:
            return write
        if ours and ours.has_content_of(theirs):
            return FolderWrite(theirs._replace(damage=None), None)
        if theirs.damage:
            return write
        raise CommitFailed(f"a repair lacks the content of {theirs.name!r}")

    def _plan(self, write: FolderWrite) -> None:
        theirs = write.entry
        ours = self._ours(theirs.name)
        self.plan.record(theirs.name, write)
        if ours is None or ours.deleted:
            return
        if stamps.is_defeat(theirs.stamp):
            self.aside[ours.name] = "clashes, as file against folder, with a newer file"
        elif theirs.damage:
            self.aside[ours.name] = "has a newer version, whose content is lost"
        elif (
            stamps.is_adopted(ours.stamp)
            and theirs.sha512 not in ("", ours.sha512)
            and (stamps.is_adopted(theirs.stamp) or theirs.mtime_ns < ours.mtime_ns)
        ):
            self.aside[ours.name] = "was found with other content on another backend"

    async def _settle_clashes(self, entry: Entry) -> None:
        rivals = [rival async for rival in in_turns(self._rivals(entry.name))]
        if rivals:
            self.rivals.update(dict.fromkeys(each.name for each in [entry, *rivals]))
        wins = all(_rank(rival) < _rank(entry) for rival in rivals)
        async for loser in in_turns(rivals if wins else [entry]):
            # Every replica that sees the clash makes this same tombstone.
            stamp = stamps.defeat(loser.stamp)
            self._plan(
                FolderWrite(Entry(loser.name, 0, "", loser.mtime_ns, stamp), None)
            )

    def _rivals(self, name: str) -> Iterator[Entry]:
        writes = self.plan.writes
        for folder in ancestors(name):
            entry = writes[folder].entry if folder in writes else self._ours(folder)
            if entry and not entry.deleted:
                yield entry
        yield from (writes[inner].entry for inner in self.plan.files_below(name))
        for row in self._catalog.live_below(name):
            if row.entry.name not in writes:
                yield row.entry


def _rank(entry: Entry) -> tuple[str, str]:
    return entry.stamp, entry.name
