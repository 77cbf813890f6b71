"""What the clients were told, checked against what the backends held."""

import itertools
from collections import Counter
from dataclasses import dataclass, field

from netfs.core import stamps
from support.data import digest, files_in


class Violation(AssertionError):
    pass


@dataclass
class Commit:
    #: Content or None, by name. No two commits share content, and each has some.
    writes: dict
    began: float
    #: For a conditional write: the name and the digest that it replaced.
    base: tuple | None = None
    outcome: str = "failed"
    ended: float = 0
    stamp: str = ""


@dataclass
class Read:
    name: str
    #: None if it was not found.
    stamp: str | None
    began: float
    ended: float


@dataclass
class History:
    commits: list = field(default_factory=list)
    reads: list = field(default_factory=list)

    @property
    def acknowledged(self):
        return [commit for commit in self.commits if commit.outcome == "committed"]

    def check(self, backends, majority):
        states = [state for backend in backends for state in backend.states]
        final = backends[0].states[-1]
        versions = self.check_states(states, final, ordered=False)
        # First, because one backend's state is final only if all agree.
        _check_convergence(backends, versions)
        if majority:
            self._check_writes(final, versions)
            self._check_reads(versions)

    def check_states(self, states, final, ordered):
        """Each state is {name: entry}. Return all the versions in them."""
        versions = {(e.name, e.stamp): e for state in states for e in state.values()}
        by_stamp = self._identify(versions.values())
        for commit in by_stamp.values():
            require(commit.outcome != "failed", "a failed commit appeared", commit)
        for state in states:
            _check_whole(state, by_stamp)
        if ordered:
            self._check_writes(final, versions)
            self._check_reads(versions)
        return versions

    def _identify(self, versions):
        by_content = {
            digest(data): commit
            for commit in self.commits
            for data in commit.writes.values()
            if data is not None
        }
        return {e.stamp: by_content[e.sha512] for e in versions if not e.deleted}

    def _check_writes(self, final, versions):
        acknowledged = self.acknowledged
        for commit in acknowledged:
            for name in commit.writes:
                kept = name in final and final[name].stamp >= commit.stamp
                defeated = (name, stamps.defeat(commit.stamp)) in versions
                require(kept and not defeated, "an acknowledged commit is lost", commit)
        for one, other in itertools.permutations(acknowledged, 2):
            if one.ended < other.began and one.writes.keys() & other.writes.keys():
                require(one.stamp < other.stamp, "a later commit ranks lower", other)
        bases = Counter(commit.base for commit in acknowledged if commit.base)
        require(set(bases.values()) <= {1}, "a condition held twice", bases)

    def _check_reads(self, versions):
        known = [(n, c.stamp, c.ended) for c in self.acknowledged for n in c.writes]
        known += [(r.name, r.stamp, r.ended) for r in self.reads if r.stamp]
        for read in self.reads:
            earlier = [s for n, s, at in known if n == read.name and at < read.began]
            deletes = [
                s for (n, s), e in versions.items() if n == read.name and e.deleted
            ]
            seen = read.stamp or max(deletes, default="")
            require(seen >= max(earlier, default=""), "a stale read", read)


def _check_whole(state, by_stamp):
    for stamp in {entry.stamp for entry in state.values()} & by_stamp.keys():
        for name in by_stamp[stamp].writes:
            whole = name in state and state[name].stamp >= stamp
            require(whole, "a torn transaction", name, by_stamp[stamp])


def _check_convergence(backends, versions):
    highest = {name: versions[name, stamp] for name, stamp in sorted(versions)}
    files = {name: entry.sha512 for name, entry in highest.items() if not entry.deleted}
    for backend in backends:
        held = {name: entry.stamp for name, entry in backend.states[-1].items()}
        expected = {name: entry.stamp for name, entry in highest.items()}
        require(held == expected, "no convergence", backend.name, held, expected)
        on_disk = {
            name: digest(data) for name, data in files_in(backend.folder).items()
        }
        require(on_disk == files, "other files than rows", backend.name)


def require(condition, what, *details):
    if not condition:
        raise Violation(f"{what}: {repr(details)[:2000]}")
