"""etcd's requests and replies, in the JSON of its gateway. No I/O.

The gateway drops a field that it does not know, so each is spelt here only. In
replies, 64-bit integers are strings, and a field with its default value is left out.
"""

import base64
from collections.abc import Mapping
from typing import Any, NamedTuple

Message = dict[str, Any]

#: etcd's default ``--max-txn-ops``. Only a commit may need more.
MAX_OPERATIONS = 128


class KeyValue(NamedTuple):
    """One key in etcd, and its value."""

    key: str
    value: str
    #: When it was last written.
    revision: int


class Span(NamedTuple):
    """The keys from `start` up to, but without, `end`."""

    start: str
    end: str

    def after(self, key: str) -> "Span":
        return Span(min(max(self.start, key + "\0"), self.end), self.end)


class RangeResult(NamedTuple):
    """What one ``get`` of a transaction found."""

    items: list[KeyValue]
    #: How many there are in all, whatever the limit.
    total: int

    @property
    def value(self) -> str | None:
        return self.items[0].value if self.items else None


class TxnReply(NamedTuple):
    """The result of an etcd transaction."""

    succeeded: bool
    #: For each operation of the branch that ran; empty for a write.
    found: list[RangeResult]
    revision: int


def under(folder: str) -> Span:
    """Return the keys that start with `folder` and a slash."""
    return Span(folder + "/", folder + "0")


def get(
    where: str | Span, limit: int = 0, revision: int = 0, values: bool = True
) -> Message:
    request = keys(where)
    if not values:
        request["keys_only"] = True
    if limit:
        request["limit"] = limit
    if revision:
        request["revision"] = revision
    return {"request_range": request}


def count(where: str | Span) -> Message:
    return {"request_range": keys(where) | {"count_only": True}}


def put(key: str, value: str, lease: int = 0) -> Message:
    request = keys(key) | {"value": _encode(value)}
    return {"request_put": request | {"lease": str(lease)} if lease else request}


def delete(where: str | Span) -> Message:
    return {"request_delete_range": keys(where)}


def written_at(key: str, revision: int) -> Message:
    """Compare when `key` was last written; 0 if it does not exist."""
    return keys(key) | {"target": "MOD", "result": "EQUAL", "mod_revision": revision}


def absent(where: str | Span) -> Message:
    return unwritten_since(where, 0)


def unwritten_since(where: str | Span, revision: int) -> Message:
    comparison = {"target": "MOD", "result": "LESS", "mod_revision": revision + 1}
    return keys(where) | comparison


def holds(key: str, value: str) -> Message:
    return keys(key) | {"target": "VALUE", "result": "EQUAL", "value": _encode(value)}


def keys(where: str | Span) -> Message:
    if isinstance(where, str):
        return {"key": _encode(where)}
    return {"key": _encode(where.start), "range_end": _encode(where.end)}


def read_reply(reply: Mapping[str, Any]) -> TxnReply:
    ranges = (each.get("response_range", {}) for each in reply.get("responses", ()))
    found = [
        RangeResult(
            list(map(read_item, each.get("kvs", ()))), int(each.get("count", 0))
        )
        for each in ranges
    ]
    return TxnReply(
        reply.get("succeeded", False), found, int(reply["header"]["revision"])
    )


def read_item(item: Mapping[str, Any]) -> KeyValue:
    key, value = _decode(item["key"]), _decode(item.get("value", ""))
    return KeyValue(key, value, int(item["mod_revision"]))


def _encode(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _decode(text: str) -> str:
    return base64.b64decode(text).decode(errors="replace")
