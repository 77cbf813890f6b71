"""The saves and deletes of files that belong to one database transaction.

Each change is registered as a commit hook. Django drops the hooks of a savepoint that
it rolls back, which is the only way to learn of such a rollback.
"""

import contextlib
import hashlib
import logging
import threading
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, Any, Literal

from django.db.backends.base.base import BaseDatabaseWrapper

from netfs import errors
from netfs.client.connection import ConfiguredNetfsModule, NetfsConnection
from netfs.client.files import spool
from netfs.client.sources import Readable
from netfs.contrib import files
from netfs.core.records import Attributes, Entry

log = logging.getLogger(__name__)

_PIECE = 1 << 20


@dataclass(eq=False)
class FileChange:
    """One save or delete of a file. Django calls it after the database's commit."""

    #: To "replace" a file cannot be undone, so like a delete it waits for the database.
    kind: Literal["save", "delete", "replace"]
    conn: NetfsConnection
    entry: Entry
    #: The changes of the same name, this one included.
    history: list["FileChange"]
    #: Of a replacement. It is sent last, or its lock could deadlock with a row's.
    content: IO[bytes] | None = None

    def __call__(self) -> None:
        if self is not self.history[-1]:
            return
        if self.kind == "replace":
            try:
                self.conn.commit()
            except errors.NetfsError as error:
                log.error("%r may have its old content: %s", self.entry.name, error)
        elif self.kind == "delete":
            remove([self])


class UnitOfWork:
    """Collects the file changes of one database transaction, from any thread.

    New files are committed before the database, and deletes and replacements after it,
    so that no row refers to a missing file.
    """

    def __init__(self, database: BaseDatabaseWrapper) -> None:
        self.database = database
        #: For new files, and for replacements.
        self._conns: dict[ConfiguredNetfsModule, NetfsConnection] = {}
        self._late_conns: dict[ConfiguredNetfsModule, NetfsConnection] = {}
        self._names: dict[tuple[ConfiguredNetfsModule, str], list[FileChange]] = {}
        self._hooks = database.run_on_commit
        self._spools, self._lock = contextlib.ExitStack(), threading.RLock()
        #: Whether the database's transaction has begun, and has been committed.
        self.has_begun = self.is_committed = False
        self._has_ended = False
        #: The new files that are, or may be, committed.
        self.published: list[FileChange] = []

    def begin(self) -> None:
        """Say that the database's transaction has begun."""
        with self._lock:
            self.has_begun, self._hooks = True, self.database.run_on_commit
            # The first hook: another may raise after the database has committed.
            self.database.on_commit(lambda: setattr(self, "is_committed", True))
            for change in self._changes():
                self.database.on_commit(change)

    def is_deleted(self, conf: ConfiguredNetfsModule, name: str) -> bool:
        return (last := self._last(conf, name)) is not None and last.kind == "delete"

    def replacement(self, conf: ConfiguredNetfsModule, name: str) -> Entry | None:
        last = self._last(conf, name)
        return last.entry if last and last.content else None

    def load(self, conf: ConfiguredNetfsModule, name: str, file: IO[bytes]) -> bool:
        """Write a name's replacement to `file`, if it has one."""
        with self._lock:
            if not ((last := self._last(conf, name)) and last.content):
                return False
            last.content.seek(0)
            while piece := last.content.read(_PIECE):
                file.write(piece)
            return True

    def reader(self, conf: ConfiguredNetfsModule) -> NetfsConnection:
        """Return a connection that sees the new files."""
        with self._lock:
            self._drop_rolled_back()
            return self._conns.setdefault(conf, conf.connect())

    def save(
        self,
        conf: ConfiguredNetfsModule,
        name: str,
        file: Readable,
        content_type: str | None,
        overwrite: bool,
    ) -> None:
        """`file` must be seekable."""
        with self._lock:
            self._require_open()
            if not (
                self._last(conf, name) and (overwrite or self.is_deleted(conf, name))
            ):
                conn = self.reader(conf)
                try:
                    conn.upload(
                        name,
                        file,
                        if_absent=True,
                        content_type=content_type,
                        lock_timeout=0,
                    )
                    return self._add("save", conn, files.entry(conn, name))
                except (errors.Locked, errors.ConditionFailed):
                    if not overwrite:
                        raise
            return self._replace(conf, name, file, content_type)

    def delete(self, conf: ConfiguredNetfsModule, name: str) -> None:
        with self._lock:
            self._require_open()
            if self.is_deleted(conf, name):
                return
            try:
                entry = files.entry(conn := self.reader(conf), name)
            except errors.NotFound:
                if (replacement := self.replacement(conf, name)) is None:
                    return
                entry = replacement
            self._add("delete", conn, entry)

    def publish(self) -> None:
        """Commit the new files, and send the replacements."""
        with self._lock, self._spools:
            self._drop_rolled_back()
            self._has_ended = True
            for conn in self._conns.values() if len(self._conns) > 1 else ():
                conn.prepare()
            for conn in self._conns.values():
                own = [
                    c for c in self._changes() if c.kind == "save" and c.conn is conn
                ]
                try:
                    conn.commit()
                except errors.CommitUnknown:
                    self.published += own
                    raise
                self.published += own
            last = (history[-1] for history in self._names.values() if history)
            # In one order, so that two units do not wait for each other.
            for change in sorted(last, key=lambda change: change.entry.name):
                if change.content:
                    kind = change.entry.attributes.content_type
                    change.conn.upload(
                        change.entry.name, change.content, content_type=kind
                    )
            for conn in self._late_conns.values():
                conn.prepare()

    def finish_alone(self) -> None:
        """After ``publish``, do what would follow the database's commit."""
        self.is_committed = True
        for change in self._changes():
            change()

    def abandon(self) -> None:
        with self._lock, self._spools:
            self._has_ended = True
            for conn in [*self._conns.values(), *self._late_conns.values()]:
                conn.close()

    def _require_open(self) -> None:
        if self._has_ended:
            raise errors.UploadFailed(
                "the transaction has just ended in another thread"
            )

    def _replace(
        self, conf: ConfiguredNetfsModule, name: str, file: Any, kind: str | None
    ) -> None:
        content, digest = self._spools.enter_context(spool()), hashlib.sha512()
        file.seek(0)
        while piece := file.read(_PIECE):
            content.write(piece)
            digest.update(piece)
        about = digest.hexdigest(), time.time_ns(), "", Attributes(kind)
        conn = self._late_conns.setdefault(conf, conf.connect())
        self._add("replace", conn, Entry(name, content.tell(), *about), content)

    def _add(
        self,
        kind: Literal["save", "delete", "replace"],
        conn: NetfsConnection,
        entry: Entry,
        content: IO[bytes] | None = None,
    ) -> None:
        history = self._names.setdefault((conn.conf, entry.name), [])
        history.append(change := FileChange(kind, conn, entry, history, content))
        if self.has_begun:
            self.database.on_commit(change)

    def _changes(self) -> list[FileChange]:
        return [change for history in self._names.values() for change in history]

    def _last(self, conf: ConfiguredNetfsModule, name: str) -> FileChange | None:
        with self._lock:
            self._drop_rolled_back()
            return next(reversed(self._names.get((conf, name), [])), None)

    def _drop_rolled_back(self) -> None:
        hooks = self.database.run_on_commit
        if hooks is self._hooks or not self.has_begun:  # a rollback makes a new list
            return
        kept = {id(hook[1]) for hook in hooks}
        for (_, name), history in self._names.items():
            while history and id(history[-1]) not in kept:
                if (change := history.pop()).kind == "save":
                    change.conn.delete(name)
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
