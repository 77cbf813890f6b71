"""What the backends hold of some names, side by side."""

from collections.abc import Iterable, Mapping

from netfs.core.records import Entry, Page
from netfs.core.replica import Holdings
from netfs.stores.backends.backend import Backend


class Survey:
    """The stamps that each backend has for some names, and the newest of each."""

    def __init__(self, found: Mapping[Backend, Iterable[Entry | None]]) -> None:
        #: The version with the highest stamp; a sound copy of it, if there is one.
        self.newest: dict[str, Entry] = {}
        self.held = {backend: Holdings({}, set(), set()) for backend in found}
        for backend, entries in found.items():
            for entry in filter(None, entries):
                self.held[backend].stamps[entry.name] = entry.stamp
                if entry.damage:
                    self.held[backend].damaged.add(entry.name)
                best = self.newest.get(entry.name)
                if best is None or _rank(entry) > _rank(best):
                    self.newest[entry.name] = entry

    @property
    def stamps(self) -> dict[str, str]:
        return {name: entry.stamp for name, entry in self.newest.items()}

    def lacking(self, name: str) -> list[Backend]:
        """Return the backends that are behind on `name`."""
        newest = self.newest[name].stamp if name in self.newest else ""
        return [b for b, has in self.held.items() if has.stamps.get(name, "") < newest]


def merge(pages: Mapping[Backend, Page], end: str | None = None) -> tuple[Survey, Page]:
    """Survey pages as far as all of them reach, and list the files in that."""
    end = min(
        filter(None, [end, *(page.next for page in pages.values())]), default=None
    )
    survey = Survey(
        {
            backend: [
                entry for entry in page.entries if end is None or entry.name <= end
            ]
            for backend, page in pages.items()
        }
    )
    files = [entry for _, entry in sorted(survey.newest.items()) if not entry.deleted]
    return survey, Page(files, end, any(page.scanning for page in pages.values()))


def short_of(
    quorum: int, stamps: Mapping[str, str], held: Mapping[Backend, Holdings]
) -> dict[str, str]:
    """Return the versions that fewer than `quorum` backends have reached."""
    return {
        name: stamp
        for name, stamp in stamps.items()
        if sum(each.stamps.get(name, "") >= stamp for each in held.values()) < quorum
    }


def _rank(entry: Entry) -> tuple[str, bool]:
    return entry.stamp, not entry.damage
