"""Bugs to plant, one in each rule of replication."""

from netfs import CommitFailed
from netfs.core.votes import LEVEL
from netfs.frontends.native.leases import Leases
from netfs.stores.folder.replication.accepted import AcceptedCommits
from netfs.stores.folder.replication.acceptor import Acceptor
from netfs.stores.folder.replication.standing import Standing
from netfs.stores.folder.resolver import Resolver
from netfs.stores.replicated import claims, committing, survey, takeover
from netfs.stores.replicated.repair.copier import Copier
from netfs.stores.replicated.repair.read_repair import ReadRepair


async def nothing(*args):
    return []


async def reserve_blindly(self, reservation):
    for each in reservation.names:
        self._reserved.acquire(each.name, reservation)


def always_level(self, describe=Standing.describe):
    return describe(self) | {"standing": LEVEL}


BUGS = {
    "commits show before they are decided": [
        (committing.Commits, "are_voted_on", lambda *args: False)
    ],
    "a commit that may be decided is aborted": [
        (takeover.Takeover, "_may_be_decided", lambda *args: False)
    ],
    "an overtaken commit is completed": [
        (takeover, "is_overtaken", lambda *args: False),
        (Acceptor, "_reserve", reserve_blindly),
    ],
    "a promise does not end the first ballot": [
        (Acceptor, "_save", nothing),
        (Acceptor, "_abort", nothing),
    ],
    "a late vote holds no names": [
        (Acceptor, "require_unreserved", lambda *args: None)
    ],
    "a crash forgets what is in doubt": [
        (Resolver, "_is_in_doubt", lambda *args: False),
        (AcceptedCommits, "require_resolved", nothing),
        (AcceptedCommits, "hold_recovered", lambda self: None),
    ],
    "an emptied backend votes": [(Standing, "describe", always_level)],
    "a stale backend takes part": [(claims, "_set_stale_aside", lambda *args: None)],
    "leases never end": [(Leases, "expire", lambda self: None)],
    "doubt is failure": [(committing, "CommitUnknown", CommitFailed)],
    "repair goes by the file": [(Copier, "_expand", nothing)],
    "repair never commits": [(Copier, "_commit", nothing)],
    "the first answer wins": [(survey, "_rank", lambda entry: 0)],
    "reads do not repair": [(ReadRepair, "confirm", nothing)],
}
#: A seed that shows it, which saves the search. The others need a staged history.
FOUND_AT = {
    "commits show before they are decided": 14,
    "doubt is failure": 4,
    "repair goes by the file": 1,
    "repair never commits": 0,
    "the first answer wins": 2,
    "reads do not repair": 9,
}


def plant(bug, monkeypatch):
    for patch in BUGS[bug]:
        monkeypatch.setattr(*patch)
