"""What a check has found."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Remark(NamedTuple):
    """One thing that a check points out."""

    #: ``catalog``, ``log``, ``pool``, ``file`` or ``backup``.
    part: str
    #: The file's name, or the path of a part of the state within the folder.
    name: str
    what: str


@dataclass
class CheckReport:
    """The result of a check, or of a rebuild."""

    files: int = 0
    size: int = 0
    #: After a rebuild, only that which it could not mend.
    damage: list[Remark] = field(default_factory=list)
    #: What a server would deal with by itself.
    notes: list[Remark] = field(default_factory=list)
    #: The damage that a rebuild has done away with.
    mended: list[Remark] = field(default_factory=list)
    #: The files whose rows could not be saved.
    lost_attributes: list[str] = field(default_factory=list)
    #: Where a rebuild has put the old catalog and log.
    kept: str | None = None
