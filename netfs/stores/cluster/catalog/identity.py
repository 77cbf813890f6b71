"""Which cluster an etcd holds, and how far its history has got."""

import json
from typing import NamedTuple, Self

from netfs.errors import InvalidArgument, Unreachable

FORMAT = 2
#: A position is an epoch, followed by a revision of etcd in this many bits.
_REVISION_BITS = 48
REBUILD = "give the right --etcd and --etcd-prefix, or run `netfs cluster rebuild`"


class WrongEtcd(Unreachable):
    """etcd is empty, another cluster's, or older than the backends know it to be."""


class ClusterIdentity(NamedTuple):
    """The value of the key ``cluster``."""

    id: str
    format: int = FORMAT
    #: Each rebuild starts another, since etcd's revisions may then start again.
    epoch: int = 0
    #: The catalog has every commit from this epoch on.
    complete_since: int = 0
    #: When the last rebuild ended, in seconds since 1970.
    rebuilt_at: float = 0
    rebuilding: bool = False

    @classmethod
    def load(cls, value: str, prefix: str) -> Self:
        try:
            fields = json.loads(value)
            if (found := fields["format"]) <= FORMAT:
                return cls(**{k: v for k, v in fields.items() if k in cls._fields})
        except (ValueError, KeyError, TypeError):
            raise other_data(prefix) from None
        raise InvalidArgument(f"the catalog in etcd has format {found}; upgrade netfs")

    def dump(self) -> str:
        return json.dumps(self._asdict(), separators=(",", ":"))

    def position(self, revision: int) -> int:
        """Return a number for one of etcd's revisions that grows across rebuilds."""
        return self.epoch << _REVISION_BITS | revision


def epoch_of(position: int) -> int:
    return position >> _REVISION_BITS


def other_data(prefix: str) -> InvalidArgument:
    return InvalidArgument(
        f"etcd has other data under {prefix!r}; give another --etcd-prefix"
    )
