"""etcd's requests and replies, in the JSON of its gateway. No I/O.

The gateway drops a field that it does not know, so each is spelt here only. In
replies, 64-bit integers are strings, and a field with its default value is left out.
"""

import binascii
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

_T = TypeVar("_T")

#: A comparison or an operation, as JSON. Base64 needs no escaping.
Message = str

#: etcd's default ``--max-txn-ops`` is 128 for each list. A nested transaction may have
#: what the longest list around it leaves. This much leaves room for a few more.
BATCH, NESTED = 100, 56
#: Bytes of JSON to a request. etcd's default limit is 1.5 MiB, after decoding.
MAX_BYTES = 1 << 20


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
    #: For each operation of the branch that ran; empty unless it reads.
    found: list[RangeResult]
    revision: int
    #: The results of the transactions among those operations.
    nested: Sequence["TxnReply"] = ()


def under(folder: str) -> Span:
    """Return the keys that start with `folder` and a slash."""
    return Span(folder + "/", folder + "0")


def get(
    where: str | Span, limit: int = 0, revision: int = 0, values: bool = True
) -> Message:
    request = keys(where)
    if not values:
        request += ',"keys_only":true'
    if limit:
        request += f',"limit":{limit}'
    if revision:
        request += f',"revision":{revision}'
    return f'{{"request_range":{{{request}}}}}'


def count(where: str | Span) -> Message:
    return f'{{"request_range":{{{keys(where)},"count_only":true}}}}'


def put(key: str, value: str, lease: int = 0) -> Message:
    leased = f',"lease":"{lease}"' if lease else ""
    return f'{{"request_put":{{{keys(key)},"value":"{_encode(value)}"{leased}}}}}'


def delete(where: str | Span) -> Message:
    return f'{{"request_delete_range":{{{keys(where)}}}}}'


def txn(
    compare: Sequence[Message],
    success: Sequence[Message],
    failure: Sequence[Message] = (),
) -> str:
    lists = ("compare", compare), ("success", success), ("failure", failure)
    fields = (f'"{name}":[{",".join(each)}]' for name, each in lists if each)
    return f"{{{','.join(fields)}}}"


def nest(
    compare: Sequence[Message],
    success: Sequence[Message],
    failure: Sequence[Message] = (),
) -> Message:
    """Make a transaction an operation of another.

    etcd makes all comparisons before any operation, and refuses a request that writes
    a key twice.
    """
    return f'{{"request_txn":{txn(compare, success, failure)}}}'


def packed(operations: Sequence[Message]) -> Sequence[Message]:
    """Fit up to ``NESTED`` squared writes into one transaction."""
    if len(operations) <= NESTED:
        return operations
    starts = range(0, len(operations), NESTED)
    return [nest([], operations[start : start + NESTED]) for start in starts]


def batches(
    items: Iterable[_T], size: Callable[[_T], int], most: int = BATCH
) -> Iterator[list[_T]]:
    """Split items into lists that each fit a request, given their bytes of JSON."""
    part: list[_T] = []
    total = 0
    for item in items:
        cost = size(item)
        if part and (len(part) == most or total + cost > MAX_BYTES):
            yield part
            part, total = [], 0
        part.append(item)
        total += cost
    if part:
        yield part


def written_at(key: str, revision: int) -> Message:
    """Compare when `key` was last written; 0 if it does not exist."""
    return _compare_revision(key, "EQUAL", revision)


def absent(where: str | Span) -> Message:
    return unwritten_since(where, 0)


def unwritten_since(where: str | Span, revision: int) -> Message:
    return _compare_revision(where, "LESS", revision + 1)


def written_from(key: str, revision: int) -> Message:
    """Compare that `key` was last written at that revision or later."""
    return _compare_revision(key, "GREATER", revision - 1)


def holds(key: str, value: str) -> Message:
    return f'{{{keys(key)},"target":"VALUE","value":"{_encode(value)}"}}'


def keys(where: str | Span) -> str:
    """Return the fields that select one key or a span."""
    if isinstance(where, str):
        return f'"key":"{_encode(where)}"'
    return f'"key":"{_encode(where.start)}","range_end":"{_encode(where.end)}"'


def read_reply(reply: Mapping[str, Any], revision: int = 0) -> TxnReply:
    revision = revision or int(reply["header"]["revision"])
    found, nested = [], []
    for each in reply.get("responses", ()):
        if (read := each.get("response_range")) and "count" in read:
            items = list(map(read_item, read.get("kvs", ())))
            found.append(RangeResult(items, int(read["count"])))
            continue
        found.append(RangeResult([], 0))
        if "response_txn" in each:
            nested.append(read_reply(each["response_txn"], revision))
    return TxnReply(reply.get("succeeded", False), found, revision, nested)


def read_item(item: Mapping[str, Any]) -> KeyValue:
    key, value = _decode(item["key"]), _decode(item.get("value", ""))
    return KeyValue(key, value, int(item["mod_revision"]))


def _compare_revision(where: str | Span, result: str, revision: int) -> Message:
    test = f'"target":"MOD","result":"{result}","mod_revision":{revision}'
    return f"{{{keys(where)},{test}}}"


def _encode(text: str) -> str:
    return binascii.b2a_base64(text.encode(), newline=False).decode()


def _decode(text: str) -> str:
    return binascii.a2b_base64(text).decode(errors="replace")
