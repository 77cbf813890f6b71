"""The file ``.netfs/backup``, which makes a folder a backup and says of what."""

import json
import os
from collections.abc import Sequence
from typing import NamedTuple

from netfs.errors import StorageError
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.layout import FolderLayout
from netfs.util import disk

LEFT_OUT = "it could not be backed up, and is absent or older"


class Moment(NamedTuple):
    """One run of ``netfs backup``."""

    #: The id of the store that it is of.
    source: str
    #: Seconds since the epoch, when the files were frozen.
    time: float
    #: The highest stamp on the source then.
    stamp: str
    #: The id of its commit in the backup.
    commit: str
    #: The files that could not be copied. The backup may have older versions.
    left_out: Sequence[str] = ()
    #: The backup's last change after that commit, once that is known.
    change: int | None = None


class Marker(NamedTuple):
    """The last run that finished, and any that was about to commit."""

    done: Moment | None = None
    committing: Moment | None = None

    def current(self, catalog: FolderCatalog) -> Moment | None:
        """Return the run whose files the folder holds."""
        if self.committing and catalog.stamp_of(self.committing.commit):
            return self.committing
        return self.done


def read(layout: FolderLayout) -> Marker | None:
    try:
        with open(layout.backup, "rb") as file:
            found = json.load(file)
        return Marker(*(found[key] and Moment(**found[key]) for key in Marker._fields))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError, KeyError):
        raise StorageError(
            f"{layout.backup!r} is damaged; `netfs serve` still opens the folder, and "
            "can be backed up anew"
        ) from None


def shortfall(layout: FolderLayout, catalog: FolderCatalog) -> list[tuple[str, str]]:
    """If the folder is a backup, return what is wrong with it as that, by name."""
    name = os.path.relpath(layout.backup, layout.root)
    try:
        marker = read(layout)
    except StorageError:
        return [(name, "damaged, so `backup` and `restore` refuse the folder")]
    if moment := marker and marker.current(catalog):
        return [(each, LEFT_OUT) for each in moment.left_out]
    unused = marker is not None and not catalog.last_change
    return [(name, "no backup into this folder has finished")] if unused else []


def write(layout: FolderLayout, marker: Marker) -> None:
    """Record it, durably and in one step."""
    fields = {key: run and run._asdict() for key, run in marker._asdict().items()}
    disk.make_folder(layout.state)
    with open(draft := layout.backup + ".new", "wb", buffering=0) as file:
        disk.write_all(file.fileno(), json.dumps(fields, indent=2).encode() + b"\n")
        disk.sync(file.fileno())
    os.rename(draft, layout.backup)
    disk.sync_path(layout.state)
