import datetime

import pytest

import netfs
from netfs.registry.server.service import RegistrySettings
from support.data import digest, files_in

UPLOADERS = [
    {"id": "trusted", "trusted": True},
    {"id": "untrusted"},
    {"id": "asset", "asset": "x", "trusted": True},
    {"id": "version", "version": "v", "trusted": True},
    {"id": "expired", "until": "2001-01-01T00:00:00Z", "trusted": True},
    {"id": "current", "until": "2999-01-01T00:00:00+01:00"},
    {"id": "mixed"},
    {"id": "mixed", "asset": "y", "trusted": True},
]
# y: done; p: done, on probation; -: refused. "untrusted" made the version under review.
MATRIX = """
          x/v x/w y/v new pass reject permit quota usage latest version asset project
claimed   y   y   y   y   y    y      y      y     y     y      y       y     y
listed    y   y   y   y   y    y      y      y     y     y      y       y     y
owner     y   y   y   -   y    y      y      -     -     -      -       -     -
trusted   y   y   y   -   -    -      -      -     -     -      -       -     -
untrusted p   p   p   -   -    y      -      -     -     -      -       -     -
asset     y   y   -   -   -    -      -      -     -     -      -       -     -
version   y   -   y   -   -    -      -      -     -     -      -       -     -
expired   -   -   -   -   -    -      -      -     -     -      -       -     -
current   p   p   p   -   -    -      -      -     -     -      -       -     -
mixed     p   p   y   -   -    -      -      -     -     -      -       -     -
nobody    -   -   -   -   -    -      -      -     -     -      -       -     -
"""
HEADS, *ROWS = map(str.split, MATRIX.strip().splitlines())


@pytest.fixture
def server(start_server, issuer):
    authenticator = issuer.authenticator(public_read=["reg/open"])
    return start_server(
        authenticator=authenticator, registry=RegistrySettings("reg", ["listed"])
    )


@pytest.fixture
def user(client, server, issuer):
    return lambda sub, **claims: client(server, issuer.token(sub=sub, **claims))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_the_matrix(row, user, tree, folder):
    source, who = tree({"a": b"1"}), user(row[0], admin=row[0] == "claimed")
    user("listed").publish(source, "p", "x", owners=["owner"], uploaders=UPLOADERS)
    for version in "good", "bad":
        user("untrusted").publish(source, "p", "x", version)
    actions = {
        "new": lambda: who.publish(source, "q", "x"),
        "pass": lambda: who.approve("p", "x", "good"),
        "reject": lambda: who.reject("p", "x", "bad"),
        "permit": lambda: who.set_permissions("p", owners=["owner", "other"]),
        "quota": lambda: who.set_quota("p", 100),
        "usage": lambda: who.refresh_usage("p"),
        "latest": lambda: who.refresh_latest("p", "x"),
        "version": lambda: who.delete_version("p", "x", "1"),
        "asset": lambda: who.delete_asset("p", "x"),
        "project": lambda: who.delete_project("p"),
    }
    found = []
    for head in HEADS:
        before = files_in(folder)
        try:
            made = (
                actions[head]()
                if head in actions
                else who.publish(source, "p", *head.split("/"))
            )
            found.append("p" if made and made.on_probation else "y")
            assert not made or made.upload_user_id == row[0]
        except netfs.AccessDenied:
            found.append("-")
            assert files_in(folder) == before
    assert found == row[1:]


def test_a_part_of_the_permissions_that_is_not_given_stays(user, tree):
    admin, source = user("listed", read=["reg"]), tree({"a": b""})
    until = datetime.datetime(2999, 1, 1, tzinfo=datetime.UTC)
    admin.publish(source, "p", "x", uploaders=[{"id": "u", "until": until}])
    admin.publish(source, "p", "x", owners=["ignored"])
    uploaders = [{"id": "u", "until": "2999-01-01T00:00:00.000000Z"}]
    assert (admin.project("p").owners, admin.project("p").uploaders) == (
        ["listed"],
        uploaders,
    )
    admin.set_permissions("p", owners=["o"])
    assert admin.project("p").uploaders == uploaders
    admin.set_permissions("p", uploaders=[])
    assert (admin.project("p").owners, admin.project("p").uploaders) == (["o"], [])


def test_reading_takes_the_tokens_read_claim(user, client, server, tree, tmp_path):
    for project in "open", "closed":
        user("listed").publish(tree({"a": b"1"}), project, "x")
    stranger = client(server)
    assert stranger.projects() == user("listed").projects() == ["open"]
    assert stranger.fetch(tmp_path / "out", "open", "x").version == "1"
    with pytest.raises(netfs.AccessDenied):
        stranger.project("closed")
    assert user("u", read=["reg"]).projects() == ["closed", "open"]
    for nameless in stranger, user(None, read=[""], write=[""]):
        with pytest.raises(netfs.AccessDenied):
            nameless.publish(tree({"a": b"1"}), "open", "x")


def test_a_digest_publishes_nothing_that_the_caller_may_not_read(
    user, server, raw, issuer, tree
):
    user("listed").publish(tree({"a": b"secret"}), "p", "x", uploaders=[{"id": "u"}])
    wire = raw(server).hello(token=issuer.token(sub="u"))
    assert wire.call("missing", digests=[])["error"] == "access-denied"
    file = {"path": "a", "size": 6, "sha512": digest(b"secret"), "mtime_ns": 0}
    reply = wire.publish({"project": "p", "asset": "x"}, [file])
    assert reply["error"] == "not-found"


@pytest.mark.parametrize("sub", ["a\tb", "x" * 257])
def test_a_subject_that_cannot_be_an_owner_creates_nothing(sub, user, tree, folder):
    with pytest.raises(netfs.InvalidArgument, match="the token's 'sub'"):
        user(sub, admin=True).publish(tree({"a": b"1"}), "p", "x")
    assert files_in(folder) == {}


def test_what_a_token_may_not_read_does_not_pass_for_absent(user, tree):
    user("listed").publish(tree({"a": b"1"}), "p", "x")
    other = user("other", read=["reg/q"])
    for ask in lambda: other.assets("p"), lambda: list(other.log()):
        with pytest.raises(netfs.AccessDenied, match="may not read"):
            ask()
    with pytest.raises(netfs.NotFound):
        other.assets("q")


def test_only_an_administrator_replaces_damaged_permissions(user, tree, folder, stored):
    admin, anew = user("listed"), {"owners": ["o"], "uploaders": []}
    admin.publish(tree({"a": b"1"}), "p", "x", owners=["o"])
    (folder / "reg/p/..permissions").write_text("{")
    for who, given in (user("o", read=["reg/p"]), anew), (admin, {"owners": ["o"]}):
        with pytest.raises(netfs.Damaged):
            who.set_permissions("p", **given)
    admin.set_permissions("p", **anew)
    assert stored("p/..permissions") == anew
