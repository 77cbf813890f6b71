"""What approval releases, when rights are checked, and what a refusal tells."""

import dataclasses
import datetime
import json

import pytest

import netfs
from netfs.auth.grants import Grant, NotSignedIn
from netfs.registry import layout
from netfs.registry.server.service import RegistrySettings
from netfs.stores.folder.transaction import FolderTransaction
from support.data import digest, files_in
from support.pool import pool_files
from support.raw import body, extended
from support.security import FULL, with_keys

UPLOADERS = [{"id": "ci"}, {"id": "other"}, {"id": "trusted", "trusted": True}]


@pytest.fixture
def server(start_server, issuer):
    return start_server(
        authenticator=issuer.authenticator(), registry=RegistrySettings("reg")
    )


@pytest.fixture
def user(client, server, issuer):
    return lambda sub, **claims: client(server, issuer.token(sub=sub, **claims))


@pytest.fixture
def admin(user, tree):
    admin = user("admin", admin=True, read=["reg"])
    admin.publish(tree({"a": b"first"}), "p", "x", uploaders=UPLOADERS)
    return admin


@pytest.fixture
def before_commit(monkeypatch):
    """Has something happen after a change's last wait."""
    prepare = FolderTransaction.prepare

    def before_commit(event):
        async def prepare_slowly(transaction):
            await prepare(transaction)
            event()

        monkeypatch.setattr(FolderTransaction, "prepare", prepare_slowly)

    return before_commit


def expire(monkeypatch):
    def require_valid(grant):
        raise NotSignedIn("the token has expired")

    monkeypatch.setattr(Grant, "require_valid", require_valid)


def refusal(action, *arguments, **more):
    with pytest.raises(netfs.NetfsError) as raised:
        action(*arguments, **more)
    return raised.type, str(raised.value)


@pytest.mark.parametrize("depth", [None, 3, 2, 1])
def test_a_name_under_review_is_not_given_to_other_files(depth, admin, user, tree):
    ci, other = user("ci"), tree({"a": b"never seen"})
    ci.publish(tree({"a": b"reviewed"}), "p", "x")
    remove = {3: admin.delete_version, 2: admin.delete_asset, 1: admin.delete_project}
    remove.get(depth, ci.reject)(*("p", "x", "2")[:depth])
    if depth in (1, 2):
        admin.publish(other, "p", "x", uploaders=UPLOADERS)
    with pytest.raises(netfs.ConditionFailed, match="another name"):
        user("other").publish(other, "p", "x", "2")
    assert ci.publish(other, "p", "x").version == "3"
    with pytest.raises(netfs.NotFound):
        admin.approve("p", "x", "2")
    assert admin.projects() == ["p"]


@pytest.mark.parametrize("change", ["content", "path", "mode"])
def test_a_digest_approves_only_the_files_that_were_fetched(
    change, admin, user, tree, tmp_path
):
    trusted, source = user("trusted"), tree({"a": b"reviewed"})
    trusted.publish(source, "p", "x", "v", on_probation=True)
    reviewed = admin.fetch(tmp_path / "out", "p", "x", "v")
    trusted.reject("p", "x", "v")
    {
        "content": lambda file: file.write_bytes(b"other"),
        "path": lambda file: file.rename(source / "b"),
        "mode": lambda file: file.chmod(0o755),
    }[change](source / "a")
    made = trusted.publish(source, "p", "x", "v", on_probation=True)
    with pytest.raises(netfs.ConditionFailed, match="does not have that digest"):
        admin.approve("p", "x", "v", digest=reviewed.digest)
    admin.approve("p", "x", "v", digest=made.digest)
    assert admin.version("p", "x").version == "v"


def test_a_former_uploader_rejects_nothing(admin, user, tree):
    user("ci").publish(tree({"a": b"1"}), "p", "x", "v")
    admin.set_permissions("p", uploaders=[])
    with pytest.raises(netfs.AccessDenied):
        user("ci").reject("p", "x", "v")


def test_a_token_that_expires_meanwhile_commits_nothing(
    admin, user, tree, folder, before_commit, monkeypatch
):
    user("ci").publish(source := tree({"a": b"1"}), "p", "x", "v")
    before = files_in(folder)
    with monkeypatch.context() as clock:
        before_commit(lambda: expire(clock))
        for action, *arguments in [
            (admin.publish, source, "p", "x"),
            (admin.approve, "p", "x", "v"),
            (admin.reject, "p", "x", "v"),
            (admin.set_quota, "p", 1),
            (admin.delete_project, "p"),
        ]:
            assert "has expired" in refusal(action, *arguments)[1]
            clock.undo()
    assert files_in(folder) == before


@pytest.mark.parametrize(
    "change",
    [{"admin": False}, {"subject": "else"}, {"read": ()}, {"secret": "new"}],
    ids=lambda change: next(iter(change)),
)
def test_an_access_key_that_loses_rights_meanwhile_commits_nothing(
    change, start_server, client, tree, folder, tmp_path, before_commit, monkeypatch
):
    authenticator, callers = with_keys(tmp_path), []
    server = start_server(authenticator=authenticator, registry=RegistrySettings("reg"))
    monkeypatch.setattr(
        "netfs.server.caller.Caller.got_request", lambda caller: callers.append(caller)
    )

    def edit():
        keys = authenticator._key_file.keys
        keys["full"] = dataclasses.replace(keys["full"], **change)
        callers[-1].renew()

    before_commit(edit)
    with pytest.raises(netfs.AccessDenied):
        client(server, FULL).publish(tree({"a": b"1"}), "p", "x")
    assert files_in(folder) == {}


@pytest.mark.parametrize("rest", [[], [{"id": "ci"}]], ids=["all", "trust"])
def test_an_uploader_whose_time_ends_meanwhile_commits_nothing(
    rest, admin, user, tree, before_commit, monkeypatch
):
    limited = {"id": "ci", "until": "2999-01-01T00:00:00Z", "trusted": True}
    admin.set_permissions("p", uploaders=[limited, *rest])
    later = datetime.datetime(3000, 1, 1, tzinfo=datetime.UTC)
    before_commit(lambda: monkeypatch.setattr(layout, "now", lambda: later))
    with pytest.raises(netfs.AccessDenied):
        user("ci").publish(tree({"a": b"1"}), "p", "x")
    assert len(admin.versions("p", "x")) == 1


def test_an_uploader_that_is_removed_meanwhile_commits_nothing(
    admin, server, raw, issuer
):
    wire = raw(server).hello(token=issuer.token(sub="ci", read=["reg"]))
    upload = {"action": "upload", "request": {"project": "p", "asset": "x"}}
    assert "started" in wire.call("registry", **upload)
    wire.send(extended("registry", **upload, body=True))
    admin.set_permissions("p", uploaders=[])
    file = {"path": "a", "size": 5, "sha512": digest(b"first"), "mtime_ns": 0}
    wire.send(body(json.dumps({"files": [file]}).encode()))
    assert wire.reply()["error"] == "access-denied"


def test_a_stranger_is_refused_alike_whatever_is_there(user, tree, folder):
    stranger, source = user("stranger", read=["reg/q"]), tree({"a": b"1"})

    def refusals():
        return [
            refusal(stranger.publish, source, "p", "x"),
            refusal(stranger.publish, source, "p", "x", "v"),
            refusal(stranger.approve, "p", "x", "v"),
            refusal(stranger.reject, "p", "x", "v"),
            refusal(stranger.set_permissions, "p", owners=["stranger"]),
            refusal(stranger.delete_version, "p", "x", "v"),
            refusal(stranger.project, "p"),
            refusal(stranger.version, "p", "x"),
            refusal(stranger.versions, "p", "x"),
        ]

    absent, admin = refusals(), user("admin", admin=True)
    assert {kind for kind, _ in absent} == {netfs.AccessDenied}
    admin.publish(source, "p", "x")
    assert refusals() == absent
    admin.publish(source, "p", "x", "v", on_probation=True)
    assert refusals() == absent
    for damaged in "x/v/..summary", "x/..series", "..permissions":
        (folder / "reg/p" / damaged).write_text("{")
        assert refusals() == absent
    with pytest.raises(netfs.NotFound):
        stranger.approve("q", "x", "v")


def test_a_quota_refuses_early_and_tells_nothing_to_one_who_may_not_read(
    admin, user, tree, folder
):
    admin.set_quota("p", 9)
    trusted, pooled = user("trusted"), pool_files(folder)
    right, wrong = (
        refusal(trusted.publish, tree({"a": guess}), "p", "x")
        for guess in (b"first", b"other")
    )
    why = "5 B more would exceed the quota of 'p'"
    assert right == wrong == (netfs.LimitExceeded, why)
    assert pool_files(folder) == pooled
    for _ in "its own files", "are known to it, and so take no room":
        trusted.publish(tree({"a": b"mine"}), "p", "x")
