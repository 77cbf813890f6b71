"""Seeded fault simulation. ``pytest --seeds 5000`` runs more, ``--seeds 17:18`` one."""

import logging

import pytest

from netfs import CommitFailed
from netfs.stores.replicated import survey, transaction
from netfs.stores.replicated.repair import copier
from netfs.stores.replicated.repair.read_repair import ReadRepair
from support.simulation.history import Violation
from support.simulation.world import simulate

#: Seeds to a test, so that they spread over the workers.
CHUNK = 10


def pytest_generate_tests(metafunc):
    if "seeds" in metafunc.fixturenames:
        seeds = range(*map(int, metafunc.config.getoption("seeds").split(":")))
        chunks = [seeds[start : start + CHUNK] for start in range(0, len(seeds), CHUNK)]
        metafunc.parametrize("seeds", chunks, ids=lambda c: f"{c.start}:{c.stop}")


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "netfs")


def test_histories_hold(seeds):
    acknowledged = 0
    for seed in seeds:
        try:
            acknowledged += len(simulate(seed).acknowledged)
        except Exception as error:
            error.add_note(f"repeat with --seeds {seed}:{seed + 1}")
            raise
    assert acknowledged >= len(seeds)


def test_a_seed_always_gives_the_same_run():
    assert simulate(1) == simulate(1) != simulate(3)


async def nothing(*args):
    return []


#: What is broken, and the violation that must give it away.
BUGS = {
    "repair by the file": (copier.Copier, "_expand", nothing, "a torn transaction"),
    "repair never commits": (copier.Copier, "_commit", nothing, "no convergence"),
    "the first answer wins": (survey, "_rank", lambda entry: 0, "a stale read"),
    "reads do not repair": (ReadRepair, "confirm", nothing, "a stale read"),
    "doubt is failure": (transaction, "CommitUnknown", CommitFailed, "a failed commit"),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    *patch, violation = BUGS[bug]
    monkeypatch.setattr(*patch)
    with pytest.raises(Violation, match=violation):
        for seed in range(1, 300, 2):
            simulate(seed)
