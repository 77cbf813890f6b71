"""What a file store is. Paths are relative to its root, and follow the naming rule.

Every failure is a :class:`~netfs.errors.NetfsError`.
"""

from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from netfs.core.names import ancestors
from netfs.core.records import PLAIN, Attributes
from netfs.errors import NetfsError
from netfs.trees.ignores import IgnoreRules

EXECUTABLE = Attributes(executable=True)

#: Takes a file's next bytes.
Sink = Callable[[bytes], Awaitable[None]]
#: Gives a sink all of one file's bytes.
Producer = Callable[[Sink], Awaitable[None]]


def gathering(pieces: list[bytes]) -> Sink:
    """Return a sink that appends to `pieces`."""

    async def take(data: bytes) -> None:
        pieces.append(data)

    return take


class Changed(NetfsError):
    """Something is no longer as it was scanned. Another attempt may work."""

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        #: The local file to leave out, if that keeps happening.
        self.path = path


class LeftOut(NetfsError):
    """Some files cannot be read or written. Another attempt can do without them."""

    def __init__(self, reasons: dict[str, str]) -> None:
        path, why = next(iter(reasons.items()))
        super().__init__(f"{path!r}: {why}")
        self.reasons = reasons


class File(NamedTuple):
    """One file of a tree, as a scan found it."""

    path: str
    size: int
    mtime_ns: int
    #: Changes whenever the content or the executable bit may have; None if unknown.
    fingerprint: str | None = None
    #: Empty until it is known.
    sha512: str = ""
    attributes: Attributes = PLAIN
    #: The store has lost the content.
    damaged: bool = False

    @property
    def version(self) -> tuple[str, bool]:
        """What two files must agree on to count as the same."""
        return self.sha512, self.attributes.executable


class Part(NamedTuple):
    """A run of a file's bytes: its own, or the same ones in `basis`."""

    offset: int
    length: int
    #: A file on the writer's side. Without a path, what an interrupted run has left.
    basis: File | None = None

    @property
    def is_left_over(self) -> bool:
        return bool(self.basis and not self.basis.path)


@dataclass
class Listing:
    """The files that a scan found in a tree, and what it passed over."""

    rules: IgnoreRules
    #: In order of path.
    files: dict[str, File] = field(default_factory=dict)
    empty_folders: list[str] = field(default_factory=list)
    #: All of them, empty or not.
    folders: set[str] = field(default_factory=set)
    #: Those that no plan can remove.
    mount_points: Container[str] = ()
    #: On a server, the folders that would stay without their files.
    marked: list[str] = field(default_factory=list)
    #: Symlinks and the like, each with what it is.
    special: dict[str, str] = field(default_factory=dict)
    #: Files and folders that cannot be read or stored, each with the reason.
    unstorable: dict[str, str] = field(default_factory=dict)
    #: How many files and folders the rules left out.
    ignored: int = 0
    #: How many files the user's rules did, with those in such folders.
    ignored_files: int = 0
    exists: bool = True

    def leave_out(self, reasons: Mapping[str, str]) -> None:
        for path, why in reasons.items():
            self.files.pop(path, None)
            self.unstorable[path] = why

    def why_left_out(self, path: str) -> str | None:
        around = (path, *ancestors(path)) if self.unstorable else ()
        return next(filter(None, map(self.unstorable.get, around)), None)

    def hides(self, path: str, is_folder: bool = False) -> bool:
        """Whether the scan would have passed over something at `path`."""
        if (self.special or self.unstorable) and any(
            part in self.special or part in self.unstorable
            for part in (path, *ancestors(path))
        ):
            return True
        return self.rules.covers(path, is_folder)


class Change(NamedTuple):
    """A write to one path or, without `new`, a removal."""

    path: str
    #: What the scan found there.
    old: File | None
    #: Its digest is known. Its path may be another.
    new: File | None

    @property
    def needs_content(self) -> bool:
        """False for a removal, and if just the executable bit changes."""
        old, new = self.old, self.new
        return bool(new and (not old or old.damaged or old.sha512 != new.sha512))


class Plan(NamedTuple):
    """All the changes that a writer is to make to a tree."""

    changes: Sequence[Change]
    #: Empty folders to make, and to remove.
    make: Sequence[str] = ()
    prune: Sequence[str] = ()
    #: Raise ``Changed`` rather than replace anything but each change's `old`.
    conditional: bool = False


class ContentSource(Protocol):
    """Reads the content of files that have been scanned."""

    async def read_small(self, files: Sequence[File]) -> list[bytes]:
        """Return the content of several small files, or raise ``Changed``."""

    async def stream(
        self, file: File, sink: Sink, offset: int = 0, length: int | None = None
    ) -> None:
        """Give `sink` a range in order, holding few bytes, or raise ``Changed``."""

    def remember(self, files: Sequence[File]) -> None:
        """Have later scans know these digests; an empty one withdraws it."""


class Source(ContentSource, Protocol):
    """A file store that can be scanned and read."""

    @property
    def location(self) -> str:
        """A URL without secrets, the same however the store was named."""

    @property
    def is_remote(self) -> bool: ...

    def freeze(self) -> AbstractAsyncContextManager[None]:
        """Within this, scans and reads see one committed state, if it has commits."""

    async def scan(self, rules: IgnoreRules) -> Listing:
        """List the files, adding the ignore files to `rules` on the way."""

    async def entry(self, path: str) -> File | None:
        """Describe one file, ignored or not."""

    def close(self) -> None: ...


class TreeWriter(Protocol):
    """Changes a tree: it gathers content, checks a plan, and then commits that.

    Nothing shows in the tree before ``commit``.
    """

    @property
    def inexact(self) -> Mapping[str, str]:
        """The files that did not get the mode, group or date that they should."""

    async def missing(self, files: Sequence[File]) -> list[File]:
        """Return those whose content has yet to be added."""

    async def add_small(self, files: Sequence[File], contents: Sequence[bytes]) -> None:
        """Take content, or raise ``Damaged`` if it fails its digest."""

    async def add(self, file: File, producer: Producer) -> None:
        """Like ``add_small``, for one file whose content is streamed."""

    async def start_of(self, file: File, source: ContentSource) -> Part | None:
        """Return what an interrupted run has left of a large file."""

    async def add_parts(
        self, file: File, parts: Sequence[Part], fetch: Callable[[Part], Producer]
    ) -> None:
        """Like ``add``. If this is interrupted, ``start_of`` finds what had arrived."""

    async def prepare(
        self, plan: Plan, listing: Listing, refetch: Callable[[File], Producer] | None
    ) -> None:
        """Raise if the plan cannot be applied to the tree that gave `listing`.

        `refetch` provides content that has gone since it was added.
        """

    async def commit(self) -> None:
        """Apply the prepared plan, durably. Each file appears whole."""


class Destination(Source, Protocol):
    """A file store that can also be written."""

    @property
    def has_folders(self) -> bool:
        """Whether it can hold an empty folder."""

    def writer(self) -> AbstractAsyncContextManager[TreeWriter]:
        """Open a writer. Content that is never committed is kept for the next one."""
