import pytest

from support import programs
from support.cluster import Cluster
from support.etcd import EtcdServers


@pytest.fixture(autouse=True)
def has_etcd():
    programs.require("etcd")


@pytest.fixture
def cluster(tmp_path, closing):
    return Cluster(tmp_path, closing)


@pytest.fixture
def start_etcd(tmp_path, closing):
    """For a test that does something to etcd itself."""
    return lambda *args, **how: closing(
        EtcdServers(tmp_path / "etcd", *args, **how)
    ).start()


@pytest.fixture
async def proxies(cluster):
    cluster.add(3)
    async with cluster.proxy() as one, cluster.proxy() as two:
        yield one, two
