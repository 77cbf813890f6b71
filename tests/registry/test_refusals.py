import json
import os

import pytest

import netfs
from netfs.registry.server.service import RegistrySettings
from support.data import digest, files_in
from support.raw import body

FILE = {"path": "a", "size": 1, "sha512": digest(b"1"), "mtime_ns": 0}
WHERE = {"project": "p", "asset": "x"}


@pytest.fixture
def wire(registry, server, raw, tree, folder):
    """A connection that must change nothing."""
    registry.publish(tree({"a": b"1"}), "p", "x")
    before = files_in(folder)
    yield raw(server).hello()
    assert files_in(folder) == before


def test_malformed_uploads_fail_with_a_reason(wire):
    for change, why in [
        *(
            ({key: name}, "segment|name")
            for key in ("project", "asset", "version")
            for name in (
                "",
                ".",
                "..",
                "..logs",
                "a/b",
                "a/",
                "\0",
                "\ud800",
                "x" * 256,
            )
        ),
        ({"asset": None}, "asset is missing"),
        ({"asset": ""}, "the asset '' must"),
        ({"project": "p "}, "blanks around"),
        ({"version": "1.0\r"}, "blanks around"),
        ({"permissions": {"owners": [" me"]}}, "blanks around"),
        ({"permissions": {"owners": [1000]}}, "characters, not 1000"),
        ({"permissions": {"uploaders": [{"id": "u", "asset": "x "}]}}, "blanks around"),
        ({"version": 3}, "not a string"),
        ({"version": "1"}, "exists"),
        ({"project": "New"}, "kept for series"),
        ({"project": None}, "give a project"),
        ({"project": None, "prefix": "Ab"}, "letters A to Z"),
        ({"on_probaton": True}, "'on_probaton' is not one of"),
        ({"on_probation": "yes"}, "true or false"),
        ({"permissions": {"owners": "me"}}, "not a list"),
        ({"permissions": {"owners": [""]}}, "user's id"),
        ({"permissions": {"uploaders": ["me"]}}, "not a JSON object"),
        ({"permissions": {"uploaders": [{"id": "u", "aset": "x"}]}}, "'aset'"),
        ({"permissions": {"uploaders": [{"id": "u", "until": "2030-01-01"}]}}, "time"),
    ]:
        message = wire.publish(WHERE | change, [FILE])["message"]
        assert any(part in message for part in why.split("|")), change


def test_malformed_lists_fail_with_a_reason(wire):
    for files, why in [
        ([], "no files"),
        ([FILE, FILE], "twice"),
        ([FILE, FILE | {"path": "a/b"}], "both a file and a folder"),
        ([FILE | {"path": "../2/a"}], "'..' segment"),
        ([FILE | {"path": "..manifest"}], "hidden"),
        ([FILE | {"path": "d/..links"}], "hidden"),
        ([FILE | {"path": "d//a"}], "plainest"),
        ([FILE | {"path": "/".join(["d" * 254] * 8) + "/abc"}], "longer than"),
        ([FILE | {"size": 2}], "has 1 bytes"),
        ([FILE | {"size": -1}], "negative"),
        ([FILE | {"sha512": digest(b"2")}], "lacks the content"),
        ([7], "not a JSON object"),
        (7, "not a list"),
    ]:
        assert why in wire.publish(WHERE, files)["message"], files


def test_other_malformed_requests_fail_with_a_reason(wire):
    for action, request, why in [
        ("explode", {}, "not one of upload"),
        ("delete_project", WHERE, "'asset' is not one of"),
        ("delete_version", WHERE, "version is missing"),
        ("delete_project", {"project": "..logs"}, "one segment"),
        ("delete_asset", WHERE | {"asset": "y"}, "not in the registry"),
        ("approve_probation", WHERE | {"version": "9"}, "not in the registry"),
        ("set_permissions", {"project": "p"}, "'permissions' is missing"),
        ("set_quota", {"project": "p", "limit": -1}, "negative"),
        ("set_quota", {"project": "q", "limit": 1}, "not in the registry"),
        ("refresh_latest", WHERE | {"asset": "y"}, "not in the registry"),
        ("list", {"project": "q"}, "not in the registry"),
    ]:
        assert why in wire.call("registry", action=action, request=request)["message"]


def test_an_oversized_list_is_cut_off(wire, monkeypatch):
    monkeypatch.setattr("netfs.protocol.parser.MAX_LIST", 100)
    assert wire.publish(WHERE, [FILE])["error"] == "limit-exceeded"


def test_a_version_has_at_most_as_many_files_as_a_transaction(
    start_server, client, tree
):
    registry = client(start_server(registry=RegistrySettings(""), max_operations=2))
    with pytest.raises(netfs.LimitExceeded, match="at most 2 files"):
        registry.publish(tree(dict.fromkeys("abc", b"")), "p", "x")
    assert registry.publish(tree(dict.fromkeys("ab", b"")), "p", "x").name == "p/x/1"


def test_a_folder_is_published_whole_or_refused(registry, tree, tmp_path):
    for name, make, why in [
        ("pipe", os.mkfifo, "is no file"),
        ("loop", lambda path: path.symlink_to(tmp_path), "symlink to a folder"),
        ("broken", lambda path: path.symlink_to("nowhere"), "No such file"),
        ("\udcff", lambda path: path.touch(), "not UTF-8"),
    ]:
        make((source := tree({"a": b"1"})) / name)
        with pytest.raises(netfs.NetfsError, match=why):
            registry.publish(source, "p", "x")
    assert registry.projects() == []
    ((source := tree({"a": b"1"})) / "b").symlink_to("a")
    registry.publish(source, "p", "x")
    registry.fetch(tmp_path / "out", "p", "x")
    assert files_in(tmp_path / "out") == {"a": b"1", "b": b"1"}


def test_a_server_without_a_registry_says_so(start_server, client, raw, tree):
    server = start_server()
    for call in "projects", "publish":
        arguments = [tree({"a": b""}), "p", "x"] if call == "publish" else []
        with pytest.raises(netfs.Unsupported, match="start it with --registry"):
            getattr(client(server), call)(*arguments)
    assert raw(server).hello().call("registry")["error"] == "unsupported"


@pytest.mark.parametrize(
    "started",
    ["0001-01-01T00:00:00Z", "0001-01-01T00:00:00+23:00", "9999-12-31T23:59:59-23:00"],
)
def test_a_start_that_cannot_be_true_is_not_recorded(
    started, registry, server, raw, tree
):
    registry.publish(tree({"a": b"1"}), "p", "x")
    listed = body(json.dumps({"files": [FILE]}).encode())
    header = {"action": "upload", "request": WHERE, "started": started, "body": True}
    raw(server).hello().call("registry", listed, **header)
    made = registry.version("p", "x", "2")
    assert 0 <= (made.upload_finish - made.upload_start).days <= 7


@pytest.mark.parametrize("path", ["", "a\0"])
def test_a_path_that_is_none_leaves_the_working_directory_alone(
    path, registry, tree, monkeypatch
):
    registry.publish(tree({"a": b"1"}), "p", "x")
    monkeypatch.chdir(here := tree({"mine": b""}))
    with pytest.raises(netfs.InvalidArgument, match="not a path"):
        registry.fetch(path, "p", "x", delete=True)
    with pytest.raises(netfs.InvalidArgument, match="not a path"):
        registry.publish(path, "p", "x")
    assert files_in(here) == {"mine": b""}


def test_an_argument_that_is_not_json_is_a_netfs_error(registry):
    with pytest.raises(netfs.InvalidArgument, match="bytes"):
        registry.set_permissions("p", owners=[b"me"])
