"""What the project promises about itself."""

import configparser
import inspect
import subprocess
import sys
from pathlib import Path

import netfs
import netfs.aio
import netfs.contrib.django
import netfs.contrib.fsspec
import netfs.registry

ROOT = Path(__file__).parent.parent
METHODS = "put upload delete get download read stat exists list prepare commit rollback"


def public(cls):
    return {name for name in vars(cls) if not name.startswith("_")}


def test_the_public_names_are_pinned():
    expected = """
        AccessDenied CommitFailed CommitUnknown ConditionFailed ConfiguredNetfsModule
        Damaged DownloadFailed FileInfo InvalidArgument InvalidName LimitExceeded Locked
        NameClash NetfsConnection NetfsError NoSpace NotFound ProtocolError StorageError
        TimedOut Unreachable Unsupported UploadFailed connect init
    """
    assert netfs.__all__ == expected.split()
    assert netfs.aio.__all__ == ["AsyncNetfsConnection", "connect"]
    assert netfs.contrib.django.__all__ == [
        "AtomicMiddleware",
        "NetfsStorage",
        "atomic",
    ]
    assert netfs.contrib.fsspec.__all__ == ["NetfsFileSystem"]
    assert netfs.registry.__all__ == ["Project", "Registry", "Version"]
    registry = """
        publish fetch projects project assets versions version log approve reject close
        set_permissions set_quota refresh_usage refresh_latest
        delete_project delete_asset delete_version
    """
    assert public(netfs.registry.Registry) == set(registry.split())
    assert public(netfs.NetfsConnection) == {*METHODS.split(), "close"}
    assert public(netfs.aio.AsyncNetfsConnection) == {*METHODS.split(), "aclose"}


def test_both_clients_take_the_same_arguments():
    def arguments(cls, method):
        found = inspect.signature(getattr(cls, method)).parameters
        return [parameter for name, parameter in found.items() if name != "ctx"]

    for method in METHODS.split():
        blocking = arguments(netfs.NetfsConnection, method)
        assert arguments(netfs.aio.AsyncNetfsConnection, method) == blocking


def loaded_by(module):
    code = f"import sys, {module}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_imports_are_lazy():
    assert not loaded_by("netfs") & {"trio", "click", "tqdm", "sqlite3"}
    assert not loaded_by("netfs") & {"django", "fsspec", "score.init", "transaction"}
    assert not loaded_by("netfs.cli.main") & {"trio", "tqdm", "sqlite3"}
    extras = {"jwt", "cryptography", "httpx", "h11", "prometheus_client"}
    assert not loaded_by("netfs.cli.main, netfs.server.server") & extras


def test_ci_runs_the_readme_test_command():
    command = (ROOT / ".ci/run").read_text().splitlines()[-1]
    assert f"    {command}\n" in (ROOT / "README.rst").read_text()


def test_setup_lists_every_package():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    found = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in ROOT.glob("netfs/**/__init__.py")
    }
    listed = setup["options"]["packages"].replace("score.netfs", "netfs.contrib.score")
    assert set(listed.split()) == found
