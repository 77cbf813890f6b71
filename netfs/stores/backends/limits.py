"""The backends' own limits, as they apply to what a proxy sends them."""

from collections.abc import Sequence

from netfs.protocol.parser import GENERATED, size_limit, too_large
from netfs.protocol.wire import Header

#: How the registry's own files start.
_REGISTRY_FILE = "/.."


def generated(is_generated: bool) -> Header:
    """Return the field that exempts a file from a backend's ``--max-file-size``."""
    return {GENERATED: True} if is_generated else {}


def for_copy(name: str) -> Header:
    """Like ``generated``, for a file that some backend has already accepted."""
    return generated(_REGISTRY_FILE in f"/{name}")


def require_fit(max_file_size: int, header: Header, size: int) -> None:
    """Refuse too large a file: the backend would hang up, and lose the writes."""
    if size > (limit := size_limit(max_file_size, header)):
        raise too_large(limit)


def shared_by(limits: Sequence[int | None], count: int) -> int | None:
    """Return the most that `count` backends allow, or None if that is not known."""
    known = sorted(filter(None, limits), reverse=True)
    count -= len(limits) - len(known)
    return known[count - 1] if 0 < count <= len(known) else None
