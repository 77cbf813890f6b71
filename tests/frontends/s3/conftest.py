import pytest

from support.s3_clients import SEALED, Bucket, Signer, s3_client
from support.security import with_keys


@pytest.fixture(autouse=True)
def sealed(no_outside_settings, monkeypatch):
    for name, value in SEALED.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def kind():
    return "folder"


@pytest.fixture
def server(start_server, tmp_path, kind):
    settings = {"s3_domains": ["s3.test"]}
    keys = with_keys(tmp_path)
    return start_server(kind=kind, http=True, s3=settings, authenticator=keys)


@pytest.fixture
def client(server, closing):
    return closing(s3_client(server.s3))


@pytest.fixture
def bucket(client):
    (bucket := Bucket(client)).create_bucket()
    return bucket


@pytest.fixture
def ask(server, bucket):
    return Signer(server.s3)
