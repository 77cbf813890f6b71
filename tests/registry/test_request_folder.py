import itertools
import json
import os
import shutil
import stat
import tempfile
from pathlib import Path

import pytest

import netfs
from netfs.registry.server import request_files, request_folder
from netfs.registry.server.service import RegistrySettings
from support.data import eventually, files_in

ME, USER = str(os.geteuid()), 54321
as_root = pytest.mark.skipif(os.geteuid(), reason="only root can give files away")
WHERE = {"project": "p", "asset": "x"}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name in "_POLL", "_SETTLING", "_RETRY":
        monkeypatch.setattr(request_folder, name, 0.005)


@pytest.fixture
def tmp_path():
    """Unlike pytest's, one that other users can enter."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name).resolve()


@pytest.fixture
def staging_folder(tmp_path):
    return tmp_path / "staging"


@pytest.fixture
def server(tmp_path, start_server, staging_folder, folder):
    return start_server(
        registry=RegistrySettings("reg", [ME], str(staging_folder), str(folder / "reg"))
    )


@pytest.fixture
def post(staging_folder):
    numbers = itertools.count()

    def post(action, request, uid=None, name=None):
        name = f"request-{action}-{next(numbers) if name is None else name}"
        text = request if isinstance(request, bytes) else json.dumps(request).encode()
        (staging_folder / "draft").write_bytes(text)
        (staging_folder / "draft").chmod(0o644)
        if uid:
            os.chown(staging_folder / "draft", uid, uid)
        (staging_folder / "draft").rename(staging_folder / name)
        return name

    return post


@pytest.fixture
def response(staging_folder):
    def response(name):
        eventually(lambda: not os.path.lexists(staging_folder / name))
        return json.loads((staging_folder / "responses" / name).read_text())

    return response


@pytest.fixture
def ask(server, post, response):
    return lambda *request, **how: response(post(*request, **how))


@pytest.fixture
def upload(ask, staging_folder, tree):
    """Publishes a new folder, after `prepare` has had a go at it."""
    numbers = itertools.count()

    def upload(files, prepare=lambda root: None, uid=None, **request):
        root = tree(files, staging_folder / f"source-{next(numbers)}")
        prepare(root)
        return ask("upload", WHERE | {"source": root.name} | request, uid=uid)

    return upload


@pytest.fixture
def invited(upload):
    uploaders = [{"id": str(USER), "trusted": True}]
    assert upload({"a": b"1"}, permissions={"uploaders": uploaders})["version"] == "1"


def test_every_action(upload, ask, stored, folder):
    made = upload({"a": b"1", ".hidden": b""}, project=None, prefix="LAB")
    assert (made["type"], made["project"], made["version"]) == ("SUCCESS", "LAB1", "1")
    assert stored("LAB1/..permissions") == {"owners": [ME], "uploaders": []}
    md5sum = "c4ca4238a0b923820dcc509a6f75849b"
    assert [f["md5sum"] for f in stored("LAB1/x/1/..manifest").values()] == [md5sum]
    for version in "12":
        upload({"a": b"1"}, version=version, on_probation=True)
    for action, request in [
        ("approve_probation", WHERE | {"version": "1"}),
        ("reject_probation", WHERE | {"version": "2"}),
        ("set_permissions", {"project": "p", "permissions": {"owners": ["o"]}}),
        ("set_quota", {"project": "p", "limit": 5}),
        ("refresh_usage", {"project": "p"}),
        ("refresh_latest", WHERE),
        ("delete_version", WHERE | {"version": "1"}),
        ("delete_asset", {"project": "LAB1", "asset": "x"}),
        ("delete_project", {"project": "LAB1"}),
    ]:
        assert ask(action, request)["type"] == "SUCCESS", action
    assert {name for name in files_in(folder / "reg") if "..logs" not in name} == {
        *("..series/LAB", "p/..permissions", "p/..quota", "p/..usage"),
        "..rejected/p/x/2",
    }


def test_approval_takes_the_digest_of_what_was_reviewed(upload, ask):
    made, version = upload({"a": b"1"}, on_probation=True), WHERE | {"version": "1"}
    assert "digest" in ask("approve_probation", version | {"digest": "0"})["reason"]
    right = version | {"digest": made["digest"]}
    assert ask("approve_probation", right)["type"] == "SUCCESS"


@as_root
def test_a_stranger_does_not_learn_what_exists(upload, ask):
    version = WHERE | {"version": "1"}
    before = ask("reject_probation", version, uid=USER), upload({"a": b""}, uid=USER)
    upload({"a": b"1"}, on_probation=True)
    after = ask("reject_probation", version, uid=USER), upload({"a": b""}, uid=USER)
    assert before == after


def test_bad_requests_fail_with_a_reason(ask, upload, staging_folder, folder, tree):
    (staging_folder / "link").symlink_to(tree({"a": b""}))
    for action, request, why in [
        ("upload", b"{", "not JSON"),
        ("upload", b"[" * 60_000, "not JSON"),
        ("upload", b"[]", "not a JSON object"),
        ("upload", b"\xff\xfa\xfa", "not UTF-8"),
        ("upload", b" " * 70_000, "over 64 KiB"),
        ("upload", WHERE, "'source' is missing"),
        ("upload", WHERE | {"source": "absent"}, "No such file"),
        ("upload", WHERE | {"source": "link"}, "symlink to a folder"),
        ("upload", WHERE | {"source": "responses"}, "directly in"),
        ("upload", WHERE | {"source": "../data"}, "directly in"),
        ("upload", WHERE | {"source": str(folder)}, "directly in"),
        ("upload", WHERE | {"source": ".."}, "one segment"),
        ("upload", WHERE | {"source": "link", "note": ""}, "not one of source, "),
        ("delete_project", b'{"project": "p", "project": "q"}', "given twice"),
        ("dance", {}, "not one of"),
    ]:
        found = ask(action, request)
        assert (found["type"], why in found["reason"]) == ("FAILED", True), found
    assert "neither" in upload({}, lambda root: os.mkfifo(root / "pipe"))["reason"]
    assert "levels" in upload({}, lambda root: (root / "a").symlink_to("a"))["reason"]
    assert files_in(folder) == {}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_request_from_any_editor(encoding, ask, tree, staging_folder):
    request = WHERE | {"source": f"{tree({'a': b''}, staging_folder / 'é')}/"}
    text = json.dumps(request, indent=1, ensure_ascii=False).replace("\n", " \r\n")
    assert ask("upload", text.encode(encoding))["type"] == "SUCCESS"


def test_a_symlink_into_the_registry_is_a_link(upload, ask, stored, folder, tree):
    upload({"a": b"123"}, project="origin")
    outside = tree({"b": b"45"})

    def prepare(root):
        (root / "linked").symlink_to(folder / "reg/origin/x/1/a")
        (root / "copied").symlink_to(os.path.relpath(outside / "b", root))

    upload({}, prepare)
    link = {"project": "origin", "asset": "x", "version": "1", "path": "a"}
    assert (stored("p/x/1/..links"), stored("p/..usage")["total"]) == (
        {"linked": link},
        2,
    )
    ask("delete_project", {"project": "origin"})
    assert "link" not in stored("p/x/1/..manifest")["linked"]
    assert stored("p/..usage") == {"total": 5}
    assert (folder / "reg/p/x/1/linked").read_bytes() == b"123"


@as_root
def test_a_request_is_served_as_its_owner(invited, upload, ask):
    assert upload({"a": b"2"}, uid=USER)["upload_user_id"] == str(USER)
    assert "may not publish" in upload({"a": b"2"}, uid=USER + 1)["reason"]
    assert (
        "administrator" in ask("delete_project", {"project": "p"}, uid=USER)["reason"]
    )


@as_root
def test_nothing_is_published_that_the_owner_cannot_read(invited, upload, tree, folder):
    place = tree({"secret": b"secret", "closed/open": b"secret"})
    (place / "secret").chmod(0o640)
    (place / "closed").chmod(0o700)
    before = files_in(folder)
    for prepare in [
        lambda root: (root / "b").symlink_to(place / "secret"),
        lambda root: (root / "b").symlink_to(place / "closed/open"),
        lambda root: (root / "b").symlink_to(place / "closed/absent"),
        lambda root: (root / "b").hardlink_to(place / "secret"),
        lambda root: shutil.copytree(place / "closed", root / "b"),
        lambda root: root.chmod(0o711),
    ]:
        assert "may not read" in upload({"a": b"2"}, prepare, USER)["reason"]
    assert files_in(folder) == before


@as_root
@pytest.mark.parametrize("step", ["describe", "read"])
@pytest.mark.parametrize("swapped", ["d", "d/a"])
def test_a_swap_mid_copy_gains_nothing(
    step, swapped, invited, upload, tree, staging_folder, folder, monkeypatch
):
    place, original = (
        tree({"d/a": b"secret"}),
        getattr(request_folder.SourceFolder, step),
    )
    (place / "d/a").chmod(0o600)

    def swapping(*args):
        (staging_folder / "source-1" / swapped).rename(staging_folder / "away")
        (staging_folder / "source-1" / swapped).symlink_to(place / swapped)
        return original(*args)

    monkeypatch.setattr(request_folder.SourceFolder, step, swapping)
    assert "may not read" in upload({"d/a": b"public"}, uid=USER)["reason"]
    assert not (folder / "reg/p/x/2").exists()


def test_a_request_cannot_borrow_an_owner(
    invited, staging_folder, response, tmp_path, folder
):
    theirs = tmp_path / "settings.json"
    theirs.write_text('{"project": "p"}')
    (staging_folder / "request-delete_project-soft").symlink_to(theirs)
    (staging_folder / "request-delete_project-hard").hardlink_to(theirs)
    os.mkfifo(staging_folder / "request-delete_project-pipe")
    shutil.copy(theirs, staging_folder / "draft")
    (staging_folder / "draft").chmod(0o666)
    (staging_folder / "draft").rename(staging_folder / "request-delete_project-open")
    for kind in "soft", "hard", "pipe", "open":
        assert response(f"request-delete_project-{kind}")["type"] == "FAILED"
    assert (folder / "reg/p").exists()
    assert theirs.read_text() == '{"project": "p"}'


def test_the_folder_is_made_safe_or_refused(
    start_server, staging_folder, tmp_path, tree
):
    def start(name):
        return start_server(
            tmp_path / name, registry=RegistrySettings("reg", [], str(staging_folder))
        )

    staging_folder.mkdir()
    staging_folder.chmod(0o777)
    (staging_folder / "responses").symlink_to(elsewhere := tree({}))
    with pytest.raises(ExceptionGroup) as failure:
        start("a")
    assert failure.group_contains(
        netfs.InvalidArgument, match="'responses' that is not"
    )
    (staging_folder / "responses").unlink()
    start("a")
    assert staging_folder.stat().st_mode & stat.S_ISVTX
    assert not os.listdir(elsewhere)
    with pytest.raises(ExceptionGroup) as failure:
        start("b")
    assert failure.group_contains(netfs.InvalidArgument, match="in use by another")


def test_requests_from_while_it_was_down_are_served_once_and_in_order(
    server, post, response, staging_folder, tree, registry
):
    server.stop()
    request = WHERE | {
        "source": tree({"a": b""}, staging_folder / "s").name,
        "on_probation": True,
    }
    names = [
        post("upload", request),
        post("approve_probation", WHERE | {"version": "1"}),
    ]
    for number, name in enumerate(names):
        os.utime(staging_folder / name, (number, number))
    server.start()
    assert [response(name)["type"] for name in names] == ["SUCCESS"] * 2
    server.restart()
    assert response(post("upload", request, name=0))["version"] == "2"
    assert len(registry.versions("p", "x")) == 2


@pytest.mark.parametrize("step", ["answer", "discard"])
def test_a_stop_after_the_commit_does_not_publish_twice(
    step, server, post, response, staging_folder, tree, registry, folder, monkeypatch
):
    reached = []

    def fail(*args):
        reached.append(args)
        raise OSError("the server dies here")

    with monkeypatch.context() as patch:
        patch.setattr(request_files.RequestFiles, step, fail)
        name = post(
            "upload", WHERE | {"source": tree({"a": b""}, staging_folder / "s").name}
        )
        eventually(lambda: reached)
        server.stop()
    server.start()
    assert response(name)["version"] == "1"
    assert len(registry.versions("p", "x")) == 1
    assert not (folder / "reg/..receipts").exists()
