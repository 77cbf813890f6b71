"""Seeded fault simulation. ``pytest --seeds 5000`` runs more, ``--seeds 17:18`` one."""

import itertools
import logging

import pytest

from support.simulation.bugs import FOUND_AT, plant
from support.simulation.serial import Violation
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


def test_every_kind_of_outcome_comes_up():
    outcomes = {each.outcome for seed in (1, 2, 3) for each in simulate(seed).commits}
    assert outcomes == {"committed", "failed", "unknown"}


@pytest.mark.parametrize("bug", FOUND_AT)
def test_a_planted_bug_is_caught(bug, monkeypatch, no_internal_errors):
    plant(bug, monkeypatch)
    with pytest.raises(Violation):
        for seed in itertools.chain([FOUND_AT[bug]], range(150)):
            simulate(seed)
    no_internal_errors.clear()
