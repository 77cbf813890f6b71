import pytest

from support.fleet import Fleet


@pytest.fixture
def fleet(spawn, configure, tmp_path):
    return Fleet(spawn, configure, tmp_path)


@pytest.fixture
def three(fleet):
    return [fleet.backend(name) for name in "abc"]


@pytest.fixture
def two(fleet):
    return [fleet.backend(name) for name in "ab"]
