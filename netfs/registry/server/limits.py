"""How large a version may be."""

from typing import NamedTuple, Protocol, runtime_checkable


class VersionLimits(NamedTuple):
    """The limits on one version, which a client is told before it reads its files."""

    max_files: int
    max_file_size: int


@runtime_checkable
class BackedTransaction(Protocol):
    """A transaction whose files go to other servers, which have limits of their own."""

    #: Set this if the server itself makes the files that it puts.
    puts_generated: bool

    @property
    def max_file_size(self) -> int | None:
        """The largest file that enough of those servers take, if that is known."""

    @property
    def max_operations(self) -> int | None:
        """The most writes that they let it have, if they limit that."""
