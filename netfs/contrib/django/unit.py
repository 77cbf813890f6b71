"""The saves and deletes of files that belong to one database transaction.

Each change is registered as a commit hook. Django drops the hooks of a savepoint that
it rolls back, which is the only way to learn of such a rollback.
"""

import contextlib
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from django.db import connections, transaction

from netfs import errors
from netfs.client.connection import ConfiguredNetfsModule, NetfsConnection
from netfs.client.sources import Readable
from netfs.contrib import files
from netfs.core.records import Entry

log = logging.getLogger(__name__)


@dataclass(eq=False)
class FileChange:
    """One save or delete of a file. Django calls it after the database's commit."""

    #: To "replace" is to save a name after deleting it. That cannot be undone, so
    #: like the delete it waits for the database, on a connection of its own.
    kind: Literal["save", "delete", "replace"]
    conn: NetfsConnection
    entry: Entry
    #: The changes of the same name, this one included.
    history: list["FileChange"]

    def __call__(self) -> None:
        if self.kind == "replace":
            try:
                self.conn.commit()
            except errors.NetfsError as error:
                log.error("%r may have its old content: %s", self.entry.name, error)
        elif self.kind == "delete" and self is self.history[-1]:
            remove([self])


class UnitOfWork:
    """Collects the file changes of one database transaction.

    New files are committed before the database, and deletes and replacements after it,
    so that no row refers to a missing file.
    """

    def __init__(self, using: str) -> None:
        self.using = using
        self._conns: dict[ConfiguredNetfsModule, NetfsConnection] = {}
        self._names: dict[tuple[ConfiguredNetfsModule, str], list[FileChange]] = {}
        self._hooks = connections[using].run_on_commit
        #: The new files that are, or may be, committed.
        self.published: list[FileChange] = []

    def is_deleted(self, conf: ConfiguredNetfsModule, name: str) -> bool:
        return self._kinds(conf, name)[-1:] == ["delete"]

    def can_replace(self, conf: ConfiguredNetfsModule, name: str) -> bool:
        return self._kinds(conf, name) == ["delete"]

    def reader(self, conf: ConfiguredNetfsModule, name: str) -> NetfsConnection:
        """Return a connection that sees what is pending at or below `name`."""
        if self._kinds(conf, name)[-1:] == ["replace"]:
            return self._names[conf, name][-1].conn
        return self._conns.setdefault(conf, conf.connect())

    def save(self, conf: ConfiguredNetfsModule, name: str, file: Readable) -> None:
        replace = self.can_replace(conf, name)
        conn = conf.connect() if replace else self.reader(conf, name)
        conn.upload(name, file, if_absent=not replace)
        self._add("replace" if replace else "save", conn, name)

    def delete(self, conf: ConfiguredNetfsModule, name: str) -> None:
        if not self.is_deleted(conf, name):
            with contextlib.suppress(errors.NotFound):
                self._add("delete", self.reader(conf, name), name)

    def publish(self) -> None:
        """Commit the new files."""
        self._drop_rolled_back()
        replacing = [change.conn for change in self._changes("replace")]
        if replacing or len(self._conns) > 1:
            for conn in [*replacing, *self._conns.values()]:
                conn.prepare()
        for conn in self._conns.values():
            own = [change for change in self._changes("save") if change.conn is conn]
            try:
                conn.commit()
            except errors.CommitUnknown:
                self.published += own
                raise
            self.published += own

    def abandon(self) -> None:
        for conn in [
            *self._conns.values(),
            *(c.conn for c in self._changes("replace")),
        ]:
            conn.close()

    def _add(
        self,
        kind: Literal["save", "delete", "replace"],
        conn: NetfsConnection,
        name: str,
    ) -> None:
        entry = files.entry(conn, name)
        history = self._names.setdefault((conn.conf, name), [])
        history.append(change := FileChange(kind, conn, entry, history))
        transaction.on_commit(change, self.using)

    def _changes(self, kind: str) -> list[FileChange]:
        return [
            c for history in self._names.values() for c in history if c.kind == kind
        ]

    def _kinds(self, conf: ConfiguredNetfsModule, name: str) -> list[str]:
        self._drop_rolled_back()
        return [change.kind for change in self._names.get((conf, name), ())]

    def _drop_rolled_back(self) -> None:
        hooks = connections[self.using].run_on_commit
        if hooks is self._hooks:  # a rollback makes a new list
            return
        kept = {id(hook[1]) for hook in hooks}
        for (_, name), history in self._names.items():
            while history and id(history[-1]) not in kept:
                if history[-1].kind == "save":
                    history[-1].conn.delete(name)
                elif history[-1].kind == "replace":
                    history[-1].conn.close()
                history.pop()
        self._hooks = hooks


def remove(changes: Iterable[FileChange]) -> None:
    """Delete the changes' files, unless they have been replaced since.

    It never raises: the database has decided, and a spare file does no harm.
    """
    for change in changes:
        conf, (name, _, sha512, mtime_ns, *_) = change.conn.conf, change.entry
        try:
            with conf.connect() as conn:
                conn.delete(name)
                # Under the lock: the name may be somebody else's by now.
                now = files.entry(conf.connect(), name)
                if (now.sha512, now.mtime_ns) != (sha512, mtime_ns):
                    conn.rollback()
        except errors.NotFound:
            pass
        except errors.NetfsError as error:
            log.error("cannot remove %r, which no row refers to: %s", name, error)
