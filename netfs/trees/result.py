"""What a copy, a sync or a checkout has done."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from netfs.trees.interface import Plan


@dataclass(frozen=True)
class Result:
    """What was done, or in a dry run would be, and what was left out.

    Paths are relative to the tree. That of an empty folder ends in ``/``. The fields
    are named like the keys of the commands' ``--json``.
    """

    #: By a copy.
    copied: Sequence[str] = ()
    #: By a copy, or with a checkout that was erased.
    deleted: Sequence[str] = ()
    #: How many files a copy found in place.
    unchanged: int = 0
    #: By a sync.
    sent: Sequence[str] = ()
    fetched: Sequence[str] = ()
    deleted_there: Sequence[str] = ()
    deleted_here: Sequence[str] = ()
    #: For each path that both sides had changed, what became of it.
    conflicts: Mapping[str, str] = field(default_factory=dict)
    #: The files of a new checkout, and its URL.
    linked: Sequence[str] = ()
    location: str | None = None
    #: The ``sha512``, ``size`` and ``path`` of each line of a definition whose content
    #: the server lacks. With any, no checkout was made.
    missing: Sequence[Mapping[str, str | int]] = ()
    #: Files and folders that should have been moved and could not be, each with why.
    left_out: Mapping[str, str] = field(default_factory=dict)
    #: Symlinks and the like, which are never moved.
    skipped: Mapping[str, str] = field(default_factory=dict)
    #: Files that were written without their mode, group or date.
    inexact: Mapping[str, str] = field(default_factory=dict)
    #: How many files and folders were ignored, and how many files that makes.
    ignored: int = 0
    ignored_files: int = 0
    hashed_bytes: int = 0
    transferred_bytes: int = 0
    dry_run: bool = False
    seconds: float = 0

    @property
    def ok(self) -> bool:
        """Whether nothing was left out or missing. The commands exit with 1 if not."""
        return not (self.left_out or self.missing)


def written(plan: Plan) -> list[str]:
    return [*(c.path for c in plan.changes if c.new), *(f"{f}/" for f in plan.make)]


def removed(plan: Plan) -> list[str]:
    files = (change.path for change in plan.changes if not change.new)
    return [*files, *(f"{folder}/" for folder in plan.prune)]
