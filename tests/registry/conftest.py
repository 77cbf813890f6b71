import itertools
import json

import pytest

from netfs.registry import Registry
from netfs.registry.server.service import RegistrySettings


@pytest.fixture
def tree(tmp_path):
    """Makes a new folder from {path: content}."""
    numbers = itertools.count()

    def tree(files, root=None):
        root = root or tmp_path / f"tree-{next(numbers)}"
        root.mkdir()
        for path, content in files.items():
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_bytes(content)
        return root

    return tree


@pytest.fixture
def server(start_server):
    return start_server(registry=RegistrySettings("reg"))


@pytest.fixture
def client(closing):
    return lambda server, token=None: closing(Registry(server.address, token=token))


@pytest.fixture
def registry(client, server):
    return client(server)


@pytest.fixture
def stored(folder):
    """Reads one of the registry's JSON files from the server's disk."""
    return lambda path: json.loads((folder / "reg" / path).read_text())
