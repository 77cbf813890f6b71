"""What the clients were told, checked against what the backends held."""

from dataclasses import dataclass, field

from netfs.core import stamps
from support.data import digest, files_in
from support.simulation import serial
from support.simulation.serial import require

#: A bank's files. Each starts with its balance, and together they always hold `TOTAL`.
ACCOUNTS, TOTAL = ["bank/x", "bank/y", "bank/z"], 300


@dataclass
class Commit:
    #: Content or None, by name. No two commits share content, and each has some.
    writes: dict
    began: float
    #: For conditional writes, by name: the digest to replace, or None for no file.
    bases: dict = field(default_factory=dict)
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
    #: Reads of several files at once, each as {name: entry}.
    snapshots: list = field(default_factory=list)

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
            self._check_serial(final, versions)

    def check_states(self, states, final, ordered):
        """Each state is {name: entry}. Return all the versions in them."""
        versions = {(e.name, e.stamp): e for state in states for e in state.values()}
        by_stamp = self._identify(versions.values())
        for commit in by_stamp.values():
            require(commit.outcome != "failed", "a failed commit appeared", commit)
        for state in states:
            _check_whole(state, by_stamp)
        if ordered:
            self._check_serial(final, versions)
        return versions

    def _identify(self, versions):
        by_content = {
            digest(data): commit
            for commit in self.commits
            for data in commit.writes.values()
            if data is not None
        }
        return {e.stamp: by_content[e.sha512] for e in versions if not e.deleted}

    def _check_serial(self, final, versions):
        happened = self._identify(versions.values())
        happened |= {commit.stamp: commit for commit in self.acknowledged}
        for stamp, commit in happened.items():
            for name in commit.writes:
                kept = name in final and final[name].stamp >= stamp
                defeated = (name, stamps.defeat(stamp)) in versions
                require(kept and not defeated, "a commit is lost", name, commit)
        contents = {digest(d): d for c in self.commits for d in c.writes.values() if d}
        for found in [*self.snapshots, final]:
            if accounts := [found[name].sha512 for name in ACCOUNTS if name in found]:
                balances = [balance(contents[each]) for each in accounts]
                require(sum(balances) == TOTAL, "the balances do not add up", balances)
        serial.check(happened, self.reads)


def balance(content):
    return int(content.split()[0])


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
        require(
            on_disk == files,
            "other files than rows",
            backend.name,
            {n: d[:6] for n, d in on_disk.items() ^ files.items()},
        )
