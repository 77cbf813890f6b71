"""What etcd holds for a name, and what its content is called on the backends."""

import json
from typing import NamedTuple

from netfs.core import names
from netfs.core.records import NO_OPTIONS, Attributes, Entry
from netfs.errors import Damaged
from netfs.stores.cluster.etcd.kv import KeyValue

#: Bytes of a name's folder and of its last segment that fit beside the id.
_FOLDER_BYTES, _LAST_BYTES = 1700, 200


class Record(NamedTuple):
    """One version of a name as etcd holds it: its entry, and where its content is."""

    entry: Entry
    #: The content's id, which no other version of any name shares. Empty if deleted.
    id: str = ""
    #: The addresses of the backends that hold the content.
    backends: tuple[str, ...] = ()
    #: When it was written to etcd.
    revision: int = 0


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
        return Record(entry, fields["id"], tuple(fields["backends"]), item.revision)
    except (ValueError, KeyError, TypeError):
        raise Damaged(f"etcd's key {item.key!r} does not hold a record") from None


def to_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


class ContentPaths(NamedTuple):
    """The names that one cluster uses on its backends."""

    cluster: str

    @property
    def files(self) -> str:
        return f"cluster-{self.cluster}/files"

    @property
    def markers(self) -> str:
        return f"cluster-{self.cluster}/unpublished"

    def content(self, name: str, content_id: str) -> str:
        """Return the name under which a backend stores a version's content.

        It keeps the folder, so that a backend can tell what a caller may link, and the
        last segment, for its content type and for people.
        """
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

    def marker(self, transaction: str) -> str:
        """Return the name of the file that marks a transaction as unpublished.

        A restored etcd may have forgotten a commit, but the backend has not.
        """
        return f"{self.markers}/{transaction}"
