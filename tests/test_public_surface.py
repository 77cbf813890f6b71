"""What programs and settings of earlier releases rely on. It may only grow."""

import dataclasses
import importlib.metadata
import inspect
import logging
import pkgutil

import pytest

import netfs
import netfs.aio
import netfs.contrib.django
import netfs.contrib.fsspec
import netfs.registry
import netfs.trees
from netfs import errors
from netfs.client import settings
from netfs.frontends.http.gateway import Gateway
from netfs.protocol import wire

METHODS = """
    put upload delete copy move get download read stat exists list prepare commit
    rollback url
"""


def public(cls):
    return {name for name in vars(cls) if not name.startswith("_")}


def shape(function):
    """Return the parameters as a caller writes them."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))[1:-1]


def methods(cls):
    return {name: shape(getattr(cls, name)) for name in public(cls)}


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
    trees = "Location Options Result checkout copy sync"
    assert netfs.trees.__all__ == trees.split()


@pytest.mark.parametrize(
    "path",
    [
        "netfs:__version__",
        *(f"score.netfs:{name}" for name in netfs.__all__),
        # In Django's settings and migrations.
        "netfs.contrib.django:AtomicMiddleware",
        "netfs.contrib.django:NetfsStorage",
        # In pickles, and in the JSON that fsspec makes of a file system.
        "netfs.client.info:FileInfo",
        "netfs.contrib.django.storage:NetfsStorage",
        "netfs.contrib.fsspec.filesystem:NetfsFileSystem",
        "netfs.errors:NotFound",
        "netfs.errors:_build",
        "netfs.registry.client:Project",
        "netfs.registry.client:Version",
    ],
)
def test_a_name_that_users_have_stored_still_leads_somewhere(path):
    assert pkgutil.resolve_name(path)


def test_the_entry_points_are_pinned():
    # Scripts that were installed earlier import these by name.
    found = importlib.metadata.distribution("netfs").entry_points
    assert {(each.group, each.name): each.value for each in found} == {
        ("console_scripts", "netfs"): "netfs.cli.main:main",
        ("console_scripts", "score"): "netfs.cli.score:main",
        ("fsspec.specs", "netfs"): "netfs.contrib.fsspec:NetfsFileSystem",
        ("score.cli", "netfs"): "netfs.cli.main:main",
        ("universal_pathlib.implementations", "netfs"): (
            "netfs.contrib.fsspec.upath:NetfsPath"
        ),
    }
    assert all(callable(each.load()) for each in found)


def test_the_loggers_are_pinned():
    subsystems = set()
    for module in pkgutil.walk_packages(netfs.__path__, "netfs."):
        if module.name != "netfs.__main__":
            log = getattr(importlib.import_module(module.name), "log", None)
            if isinstance(log, logging.Logger):
                subsystems.add(".".join(log.name.split(".")[:2]))
    expected = """
        access cli client cluster contrib filestores folder proxy registry server tasks
    """
    assert subsystems == {f"netfs.{name}" for name in expected.split()}


def test_the_public_signatures_are_pinned():
    server = "server='localhost', *, token=None, tls=None, tls_ca=None"
    assert shape(netfs.init) == "confdict, ctx=None"
    waiting = f"{server}, lock_timeout=None"
    assert shape(netfs.connect) == shape(netfs.aio.connect) == waiting
    assert shape(netfs.registry.Registry) == server
    for connection in netfs.NetfsConnection, netfs.aio.AsyncNetfsConnection:
        assert shape(connection) == "conf, *, lock_timeout=None"
    django, fsspec = netfs.contrib.django, netfs.contrib.fsspec
    assert shape(django.atomic) == "using=None, savepoint=True, durable=False"
    assert shape(django.AtomicMiddleware) == "get_response"
    assert shape(django.NetfsStorage.__init__) == (
        "server='localhost', cachedir=None, base_url=None, cache_max_size='1GiB', "
        "location='', *, token=None, token_file=None, tls=None, tls_ca=None, "
        "allow_overwrite=False, lock_timeout=30, signed_url_base=None, "
        "signed_url_expires='10m'"
    )
    assert shape(fsspec.NetfsFileSystem.__init__) == (
        "host='localhost', port=None, **options"
    )


def test_the_methods_of_a_connection_are_pinned():
    write = (
        "if_absent=False, if_digest=None, content_type=None, options=None, "
        "executable=False, lock_timeout=None"
    )
    copy = (
        "source, target, ctx=None, *, if_absent=False, if_digest=None, "
        "source_digest=None, lock_timeout=None"
    )
    assert methods(netfs.NetfsConnection) == {
        "put": f"path, file, ctx=None, *, move=True, {write}",
        "upload": f"path, file, ctx=None, *, size=None, {write}",
        "delete": "path, ctx=None, *, missing_ok=False, if_digest=None, "
        "lock_timeout=None",
        "copy": copy,
        "move": copy,
        "open": "path, mode='r', *, encoding=None, errors=None, newline=None, "
        "**writing",
        "url": "path, base, *, method='GET', expires='10m', filename=None, "
        "content_type=None, max_size=None",
        "get": "path",
        "download": "path, file, retry=1",
        "read": "path, offset=0, length=None, *, if_digest=None",
        "stat": "path",
        "exists": "path",
        "list": "prefix=''",
        **dict.fromkeys(["prepare", "commit", "rollback", "close"], ""),
    }
    own = {"aclose", "stream"}
    assert public(netfs.aio.AsyncNetfsConnection) == {*METHODS.split(), *own}
    assert shape(netfs.aio.AsyncNetfsConnection.stream) == "path, offset=0, length=None"


def test_the_calls_for_trees_are_pinned():
    trees = netfs.trees
    assert shape(trees.copy) == "source, dest, *, delete=False, force=False, **options"
    assert shape(trees.sync) == "folder, remote=None, **options"
    assert shape(trees.checkout) == (
        "checkout_id, source=None, *, definition=None, erase=False, **options"
    )
    options = """
        server token token_file tls tls_ca timeout progress dry_run no_ignore
        global_ignores max_delete forget_mounts transfers bwlimit request_rate
    """
    assert list(trees.Options.__annotations__) == options.split()
    location = """
        url token token_file tls tls_ca endpoint_url region bwlimit read_bwlimit
        write_bwlimit request_rate transfers
    """
    assert list(inspect.signature(trees.Location).parameters) == location.split()
    result = """
        copied deleted unchanged sent fetched deleted_there deleted_here conflicts
        linked location missing left_out skipped inexact ignored ignored_files
        hashed_bytes transferred_bytes dry_run seconds ok
    """
    assert {*public(trees.Result), *vars(trees.Result())} == set(result.split())


def test_the_methods_of_the_registry_are_pinned():
    people = "owners=None, uploaders=None"
    assert methods(netfs.registry.Registry) == {
        "publish": "folder, project, asset, version=None, *, series=False, "
        f"on_probation=False, {people}",
        "fetch": "folder, project, asset, version=None, *, delete=False",
        "projects": "",
        "project": "project",
        "assets": "project",
        "versions": "project, asset",
        "version": "project, asset, version=None",
        "log": "after=''",
        "approve": "project, asset, version, *, digest=None",
        "reject": "project, asset, version",
        "set_permissions": f"project, *, {people}",
        "set_quota": "project, limit",
        "refresh_usage": "project",
        "refresh_latest": "project, asset",
        "delete_project": "project",
        "delete_asset": "project, asset",
        "delete_version": "project, asset, version",
        "close": "",
    }


def test_the_public_fields_are_pinned():
    def fields(cls):
        return " ".join(field.name for field in dataclasses.fields(cls))

    assert fields(netfs.FileInfo) == (
        "name size sha512 mtime content_type options executable damage id mtime_ns"
    )
    assert fields(netfs.registry.Project) == "owners uploaders usage quota"
    assert fields(netfs.registry.Version) == (
        "project asset version name upload_user_id upload_start upload_finish "
        "on_probation digest"
    )
    conf = netfs.ConfiguredNetfsModule(settings.ClientSettings())
    assert public(conf) | public(type(conf)) == {"host", "port", "cachedir", "connect"}
    assert public(conf.connect()) == {"conf"}


def test_the_keys_of_a_client_are_pinned():
    expected = """
        server cachedir deltmpcache timeout connect_timeout cache.max_age cache.max_size
        ctx.member token token_file tls tls_ca lock_timeout
    """
    assert set(settings._KEYS) == set(expected.split())


def test_the_numbers_on_the_wire_are_pinned():
    runs = {
        1: "upload download base_prepare base_commit base_rollback",
        16: "hello stat list read put delete withdraw prepare commit rollback outcome "
        "changes status scrub move clone",
        32: "join peek versions holdings members feed cursor claim release promise "
        "copy note repair lease settle",
        48: "missing stash link gc freeze registry cluster restore "
        "write decide inquire written vote greet renew replaced",
        64: "holders chunks append folders mark summary",
    }
    # The names too, because hello lists them as abilities.
    assert {job.value: job.name.lower() for job in wire.Job} == {
        number: name
        for first, names in runs.items()
        for number, name in enumerate(names.split(), first)
    }
    statuses = {"OK": 1, "REFUSED": 2, "NOT_FOUND": 3, "ERROR": 4, "WORKING": 16}
    assert statuses == wire.Status.__members__
    assert wire.VERSION == 1


def test_the_error_codes_are_pinned():
    assert {code: cls.__name__ for code, cls in errors._BY_CODE.items()} == {
        "error": "NetfsError",
        "commit-failed": "CommitFailed",
        "commit-unknown": "CommitUnknown",
        "not-found": "NotFound",
        "unfinished": "Unfinished",
        "locked": "Locked",
        "name-clash": "NameClash",
        "condition-failed": "ConditionFailed",
        "unreachable": "Unreachable",
        "busy": "Busy",
        "access-denied": "AccessDenied",
        "damaged": "Damaged",
        "storage": "StorageError",
        "no-space": "NoSpace",
        "limit-exceeded": "LimitExceeded",
        "unsupported": "Unsupported",
        "protocol": "ProtocolError",
        "invalid-argument": "InvalidArgument",
        "invalid-name": "InvalidName",
    }


def test_the_http_routes_are_pinned():
    routes = Gateway(server=None, meter=None)._routes
    assert {path: set(methods) for path, methods in routes.items()} == {
        "/api/v1/assets/": {"GET", "PUT", "DELETE", "COPY", "MOVE"},
        "/api/v1/assets": {"GET"},
        "/api/v1/meta/": {"GET"},
        "/api/v1/pool/missing": {"POST"},
        "/api/v1/pool/": {"PUT"},
        "/api/v1/checkouts/": {"POST", "DELETE"},
        "/healthz": {"GET"},
        "/metrics": {"GET"},
        "/api/v1/folders": {"GET"},
        "/api/v1/status": {"GET"},
        "/status": {"GET"},
        "/status.css": {"GET"},
        "/status.js": {"GET"},
    }


def test_both_clients_take_the_same_arguments():
    def arguments(cls, method):
        found = inspect.signature(getattr(cls, method)).parameters
        return [(p.name, p.kind, p.default) for p in found.values() if p.name != "ctx"]

    for method in METHODS.split():
        blocking = arguments(netfs.NetfsConnection, method)
        assert arguments(netfs.aio.AsyncNetfsConnection, method) == blocking
