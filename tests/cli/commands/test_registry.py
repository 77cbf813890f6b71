import json

import pytest
from click.testing import CliRunner

from netfs.cli.main import main
from netfs.registry.server.service import RegistrySettings
from support.data import files_in


@pytest.fixture
def run(start_server, monkeypatch, tmp_path):
    monkeypatch.setenv(
        "NETFS_SERVER", start_server(registry=RegistrySettings("reg")).address
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("netfs.cli.config.logs.set_up", lambda *arguments: None)
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_bytes(b"x" * 2048)

    def run(line, code=0):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        if code:
            assert result.stderr.count("\n") == 1
        return result.stderr if code else result.stdout

    return run


def test_a_versions_life(run, tmp_path):
    assert run("registry publish in p/x --dry-run") == "p/x/1\n"
    assert run("registry ls") == ""
    assert run("registry publish in p/x --owner o --uploader u,asset=x") == "p/x/1\n"
    again = json.loads(run("registry publish in p/x/next --probation --json"))
    assert (again["on_probation"], again["transferred_bytes"]) == (["a"], 0)
    assert run("registry publish in LAB/x --series") == "LAB1/x/1\n"
    assert (run("registry ls"), run("registry ls p")) == ("LAB1\np\n", "x\n")
    rows = run("registry ls p/x").splitlines()
    assert rows[0].split() == ["version", "published", "by", "state"]
    assert rows[1].endswith("latest") and rows[2].endswith("on probation")
    assert run("registry fetch p/x out") == "p/x/1\n"
    assert files_in(tmp_path / "out") == files_in(tmp_path / "in")
    run("registry approve p/x/next")
    assert [v["latest"] for v in json.loads(run("registry ls p/x --json"))] == [0, 1]
    run("registry publish in p/x --probation")
    for line in (
        "reject p/x/2",
        "refresh p",
        "refresh p/x",
        "delete p/x/1",
        "delete LAB1",
    ):
        run(f"registry {line}")
    assert run("registry log").splitlines()[-2].endswith("delete-version  p/x/1")
    assert json.loads(run("registry log --json"))[-1]["type"] == "delete-project"
    assert run("registry log --after 2001-01-31") == run("registry log")


def test_approve_takes_the_digest_that_fetch_prints(run):
    run("registry publish in p/x --probation")
    fetched = CliRunner().invoke(main, ["registry", "fetch", "p/x/1", "out"])
    digest = json.loads(run("registry ls p/x --json"))[0]["digest"]
    assert f"--digest {digest}\n" in fetched.stderr
    assert "does not have that digest" in run("registry approve p/x/1 --digest=", 1)
    run(f"registry approve p/x/1 --digest {digest}")


def test_permissions_and_quota_are_shown_as_they_are_given(run):
    run("registry publish in p/x")
    uploader = "u,asset=x,until=2999-01-01T00:00:00Z,trusted"
    run(f"registry permissions p --owner a,b --owner a --uploader {uploader}")
    assert (
        run("registry permissions p") == f"owner: a\nowner: b\nuploader: {uploader}\n"
    )
    run("registry permissions p --no-uploaders")
    shown = json.loads(run("registry permissions p --json"))
    assert shown == {"owners": ["a", "b"], "uploaders": []}
    run("registry quota p 3KiB")
    assert run("registry quota p") == "usage: 2 KiB\nquota: 3 KiB\n"
    assert "exceed the quota" in run("registry publish in p/y", 1)
    run("registry quota p none")
    assert json.loads(run("registry quota p --json")) == {"usage": 2048, "quota": None}


def test_a_fetch_is_whole_whatever_is_ignored(run, tmp_path):
    (tmp_path / "in/b.pyc").write_bytes(b"1")
    (tmp_path / "netfs.ini").write_text("[filestores]\nglobal_ignores = *.pyc\n")
    run("registry publish in p/x --config netfs.ini")
    run("registry fetch p/x out --config netfs.ini")
    assert files_in(tmp_path / "out") == files_in(tmp_path / "in")
    (tmp_path / "out/b.pyc").write_bytes(b"2")
    (tmp_path / "out/mine.pyc").write_bytes(b"3")
    run("registry fetch p/x out --delete --config netfs.ini")
    assert files_in(tmp_path / "out") == files_in(tmp_path / "in") | {"mine.pyc": b"3"}


def test_mistakes_get_one_line(run):
    for line, code, why in [
        ("registry publish in p", 2, "PROJECT/ASSET[/VERSION]"),
        ("registry delete p/x/", 2, "does not have that form"),
        ("registry publish absent p/x", 1, "No such file"),
        ("registry publish in/a p/x", 1, "is no folder"),
        ("registry publish in p/..x", 1, "not starting with '..'"),
        ("registry publish in p/x --uploader u,trust", 2, "'trust' is not"),
        ("registry permissions p --uploader u,asset=x,asset=y", 2, "given twice"),
        ("registry fetch p/x out", 1, "'p/x' is not in the registry"),
        ("registry publish in p/x/a\x1bb", 1, "control character"),
        ("registry log --after yesterday", 1, "not a record's name"),
        ("registry log --after 2030-01-31T12:00:00+01:00", 1, "not a record's name"),
        ("registry quota p lots", 1, "not a size"),
        ("serve d --staging s", 1, "need --registry"),
        ("serve d --registry r --staging d/s", 1, "must lie apart"),
        ("serve d --registry=", 2, "for everything, write /"),
        ("proxy -b 127.0.0.1:1 -b 127.0.0.1:2 --registry r", 1, "--quorum majority"),
    ]:
        assert why in run(line, code)
