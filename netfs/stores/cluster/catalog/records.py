"""What etcd holds for a name, and what its content is called on the backends."""

import json
import os
import re
import zlib
from typing import NamedTuple

from netfs.core import names
from netfs.core.records import NO_OPTIONS, Attributes, Entry
from netfs.errors import Damaged
from netfs.stores.cluster.etcd.kv import KeyValue

#: Bytes of a name's folder and of its last segment that fit beside the id.
_FOLDER_BYTES, _LAST_BYTES = 1700, 200
#: The names between two keys of the index, on average.
SEGMENT = 256
#: Kinds of lock. The second is the first, once somebody is waiting for it.
FOLDER, WANTED = "folder", "wanted"
_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"))


class Record(NamedTuple):
    """One version of a name as etcd holds it: its entry, and where its content is."""

    entry: Entry
    #: The content's id, which no other version of any name shares. Empty if deleted.
    id: str = ""
    #: The addresses of the backends that hold the content.
    backends: tuple[str, ...] = ()
    #: When it was written to etcd.
    revision: int = 0


class Lock(NamedTuple):
    """The value of a key below ``locks``. It counts while its transaction is open."""

    transaction: str
    #: ``FOLDER`` or ``WANTED`` if it stands for all the names below it.
    kind: str = ""
    #: In a large commit: the id that is replaced, and the new record without a stamp.
    replaced: str = ""
    staged: str = ""

    def dump(self) -> str:
        return " ".join(self).rstrip()


def load_lock(item: KeyValue) -> Lock:
    return Lock(*item.value.split(" ", 3))


def new_id(epoch: int) -> str:
    return f"{os.urandom(13).hex()}v{epoch:05x}"


def epoch_in(content_id: str) -> int | None:
    """Return None for an id from format 1, whose commit left no manifest."""
    found = re.fullmatch("[0-9a-f]{26}v([0-9a-f]{5})", content_id)
    return int(found[1], 16) if found else None


def is_indexed(name: str) -> bool:
    """Whether a name is one of those that divide the catalog into segments."""
    return zlib.crc32(name.encode()) % SEGMENT == 0


def stamped(record: Record, stamp: str) -> Record:
    return record._replace(entry=record.entry._replace(stamp=stamp))


def dump(record: Record) -> str:
    entry = record.entry
    fields: dict[str, object] = {"stamp": entry.stamp, "date": entry.mtime_ns}
    if not entry.deleted:
        content_type, options, executable = entry.attributes
        fields.update(
            id=record.id, sha512=entry.sha512, size=entry.size, backends=record.backends
        )
        rare = {
            "content-type": content_type,
            "options": dict(options),
            "executable": executable,
        }
        fields.update({key: value for key, value in rare.items() if value})
    return to_json(fields)


def load(name: str, item: KeyValue) -> Record:
    try:
        fields = json.loads(item.value)
        entry = Entry(name, 0, "", fields["date"], fields["stamp"])
        if (type(entry.mtime_ns), type(entry.stamp)) != (int, str):
            raise TypeError
        if "id" not in fields:
            return Record(entry, revision=item.revision)
        attributes = Attributes(
            fields.get("content-type"),
            fields.get("options", NO_OPTIONS),
            fields.get("executable", False),
        )
        entry = entry._replace(
            size=fields["size"], sha512=fields["sha512"], attributes=attributes
        )
        kinds = type(fields["id"]), type(entry.size), type(entry.sha512)
        is_sound = kinds == (str, int, str) and not entry.deleted
        if not (is_sound and type(fields.get("options", {})) is dict):
            raise TypeError
        return Record(entry, fields["id"], tuple(fields["backends"]), item.revision)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged(f"etcd's key {item.key!r} does not hold a record") from None


def to_json(value: object) -> str:
    return _ENCODER.encode(value)


class ContentPaths(NamedTuple):
    """The names that one cluster uses on its backends."""

    cluster: str

    @property
    def root(self) -> str:
        return f"cluster-{self.cluster}"

    @property
    def files(self) -> str:
        return f"{self.root}/files"

    @property
    def markers(self) -> str:
        return f"{self.root}/unpublished"

    def content(self, name: str, content_id: str) -> str:
        """Return the name under which a backend stores a version's content.

        It keeps the folder, so that a backend can tell what a caller may link, and the
        last segment, for its content type and for people.
        """
        if len(name) <= _LAST_BYTES // 4:
            folder, slash, last = name.rpartition("/")
            return f"{self.files}/{folder}{slash}{content_id}-{last}"
        folders = [f for f in names.ancestors(name) if len(f.encode()) <= _FOLDER_BYTES]
        last = name.rpartition("/")[2].encode()[-_LAST_BYTES:].decode(errors="ignore")
        return "/".join([self.files, *folders[-1:], f"{content_id}-{last}"])

    def of(self, record: Record) -> str:
        return self.content(record.entry.name, record.id)

    def id_in(self, stored: str) -> str | None:
        """Return the id in a backend's name, if that is this cluster's content."""
        if not stored.startswith(self.files + "/"):
            return None
        return stored.rpartition("/")[2].partition("-")[0]

    def name_in(self, stored: str) -> str:
        """Return the name that content was stored for, unless ``is_cut``."""
        folder, slash, last = stored[len(self.files) + 1 :].rpartition("/")
        return folder + slash + last.partition("-")[2]

    def is_cut(self, stored: str) -> bool:
        """Whether a backend's name may hold only a part of the real one."""
        folder, _, last = self.name_in(stored).rpartition("/")
        return (
            len(last.encode()) > _LAST_BYTES - 4
            or len(folder.encode()) >= _FOLDER_BYTES - names.MAX_SEGMENT_BYTES
        )

    def marker(self, transaction: str) -> str:
        """Return the file by which format 1 marks a transaction as unpublished."""
        return f"{self.markers}/{transaction}"
