"""Empty folders. Each is recorded as an empty service file, its marker."""

from netfs.core.names import SERVICE_FOLDER, normalise_stored
from netfs.errors import InvalidName

#: The marker of the folder ``a`` is ``MARKERS/a/LEAF``. S3 shows it as the key ``a/``.
MARKERS = f"{SERVICE_FOLDER}/folders"
#: It sorts first, so markers are in the order of their folders.
LEAF = "\x01"


def marker_of(folder: str) -> str:
    if LEAF in folder.split("/"):
        raise InvalidName(f"an empty folder cannot be called {LEAF!r}")
    return normalise_stored(f"{MARKERS}/{folder}/{LEAF}")


def folder_of(marker: str) -> str:
    return marker[len(MARKERS) + 1 : -len(LEAF) - 1]
