"""Lists a Store as its users see it: without the service files."""

import hashlib
from collections.abc import Iterable

from netfs.core.names import SERVICE_FOLDER, is_service
from netfs.core.records import Page
from netfs.core.store import Reader

#: Sorts after all service files, and before any other name that follows them.
_PAST = SERVICE_FOLDER + "0"


def summarise(files: Iterable[tuple[str, str, bool]]) -> str:
    """Return one digest for some names, each with its SHA-512 and executable bit."""
    text = "".join(f"{name}\0{sha512}\0{runs:d}\0" for name, sha512, runs in files)
    return hashlib.sha256(text.encode()).hexdigest()


async def list_visible(reader: Reader, prefix: str, after: str, limit: int) -> Page:
    page = await reader.list(prefix, after, limit)
    if prefix and not is_service(prefix):
        return page
    entries = [entry for entry in page.entries if not is_service(entry.name)]
    if not (page.next and is_service(page.next)):
        return page._replace(entries=entries)
    if entries:
        return Page(entries, entries[-1].name, page.scanning)
    return await reader.list(prefix, _PAST, limit)
