"""Naming a file store on the command line."""

import os
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from netfs.cli.main import main
from netfs.errors import InvalidArgument
from netfs.trees.locations import FileStores
from netfs.trees.run import Run
from support.data import files_in
from support.fleet import store
from support.s3 import S3Server

FILES = {"a": b"one", "b.log": b"two"}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, nobody):
    """Work in a folder that has "my tree", where no default leads anywhere."""
    fill(tmp_path / "here" / "my tree")
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("HOME", str(tmp_path / "here"))
    monkeypatch.setenv("NETFS_SERVER", nobody.address)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{nobody.address}")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    return tmp_path / "here"


@pytest.fixture
def s3(closing, tmp_path, monkeypatch, nobody):
    server = closing(S3Server(tmp_path)).start().admit(monkeypatch)
    # So that only the endpoint which a test names can work.
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{nobody.address}")
    fill((bucket := server.bucket()) / "my tree")
    server.url = f"s3://{bucket.name}/my%20tree"
    return server


def fill(folder):
    folder.mkdir(parents=True)
    for path, data in FILES.items():
        (folder / path).write_bytes(data)


def copy(*words, **how):
    words = ["copy", *map(str, words)]
    return CliRunner().invoke(main, words, catch_exceptions=False, **how)


def fetched(source, *flags, **how):
    """Return what a copy from `source` puts in a new folder."""
    folder = f"./out-{len(os.listdir())}"
    done = copy(source, folder, *flags, **how)
    assert done.exit_code == 0, done.output
    return files_in(folder)


def complaint(done, code=1):
    lines = done.stderr.splitlines()
    assert (done.exit_code, len(lines), done.stdout) == (code, 1, ""), done.output
    return lines[0]


def config(text, encoding="utf-8"):
    Path("netfs.ini").write_bytes(text.encode(encoding))
    return "--config=netfs.ini"


def test_a_folder_is_named_by_a_path_or_a_file_url(here):
    url = (here / "my tree").as_uri()
    for name in [
        *(here / "my tree", "my tree", "./my tree/", "~/my tree", url),
        *(url.replace("://", "://localhost"), url.replace("file", "FILE", 1)),
    ]:
        assert fetched(name) == FILES


def test_a_netfs_url_names_a_server_and_a_prefix(server):
    assert copy("my tree", f"netfs://{server.address}/x/my%20tree/").exit_code == 0
    assert files_in(server.folder / "x/my tree") == FILES
    assert fetched(f"netfs://{server.address}").keys() == {
        f"x/my tree/{path}" for path in FILES
    }
    assert fetched("netfs:///x/my tree", "-h", server.address) == FILES
    assert fetched("netfs:///x/my tree", env={"NETFS_SERVER": server.address}) == FILES


def test_a_query_on_a_netfs_url_is_not_taken_for_part_of_the_prefix(server):
    for ending in "/x?token=secret", "?token=secret":
        line = complaint(copy("my tree", f"netfs://{server.address}{ending}"))
        assert "takes no query" in line
        assert "secret" not in line
    assert copy("my tree", f"netfs://{server.address}/x%3F").exit_code == 0
    assert files_in(server.folder).keys() == {f"x?/{path}" for path in FILES}


def test_s3_is_copied_into_netfs_and_not_read_a_second_time(s3, server):
    words = f"{s3.url}?endpoint_url={s3.endpoint}&region=", f"netfs://{server.address}"
    assert copy(*words).stdout.startswith("2 copied")
    assert files_in(server.folder) == FILES
    assert '"hashed_bytes": 0,' in copy(*words, "--json").stdout


def test_an_s3_endpoint_comes_from_the_url_the_store_or_the_s3_section(s3, nobody):
    right, wrong = (f"endpoint_url=http://{each.address}" for each in (s3, nobody))
    for text in [
        f"[filestore.x]\nurl={s3.url}\n[s3]\n{right}\nregion=eu-west-1",
        f"[filestore.x]\nurl={s3.url}\n{right}\n[s3]\n{wrong}",
        f"[filestore.x]\nurl={s3.url}?{right}\n{wrong}",
    ]:
        assert fetched("x", config(text)) == FILES


def test_s3_failures_get_one_line_and_delete_nothing(s3):
    def fails(url, **env):
        url += f"?endpoint_url={s3.endpoint}"
        return complaint(copy(url, "my tree", "--delete", env=env))

    assert "no bucket 'absent'" in fails("s3://absent/x")
    assert "does not exist" in fails(s3.url + "-typo")
    assert "SignatureDoesNotMatch" in fails(s3.url, AWS_SECRET_ACCESS_KEY="wrong")
    assert "profile (absent)" in fails(s3.url, AWS_PROFILE="absent")
    assert files_in("my tree") == FILES


def test_a_named_store_is_found_by_flag_by_variable_or_in_the_usual_place(here):
    flag = config("[filestore.mine]\nurl = ${here}/my tree\n")
    assert fetched("mine", flag) == FILES
    assert fetched("mine", env={"NETFS_CONFIG": "netfs.ini"}) == FILES
    (here / ".config/netfs").mkdir(parents=True)
    (here / ".config/netfs/netfs.ini").write_text("[filestore.mine]\nurl = ~/my tree")
    assert fetched("mine", env={"XDG_CONFIG_HOME": None}) == FILES


def test_a_named_store_brings_its_token_and_a_flag_outranks_it(start_server, issuer):
    server = start_server(authenticator=issuer.authenticator())
    url = f"netfs://{server.address}/x"
    flag = config(f"[filestore.far]\nurl = {url}\ntoken = {issuer.full()}")
    assert "token" in complaint(copy("my tree", url, flag))
    assert copy("my tree", "far", flag, "--token", issuer.token()).exit_code == 1
    assert copy("my tree", "far", flag).exit_code == 0
    assert files_in(server.folder / "x") == FILES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_file_reads_the_same_however_it_was_saved(encoding):
    text = "[filestores] \r\nglobal_ignores =\r\n\t*.tmp \r\n\r\n  *.log\t\r\n"
    text += " [filestore.mine]\r\n  url = ./my tree \r\n"
    assert fetched("mine", config(text, encoding)) == {"a": b"one"}


def test_a_mistaken_name_gets_one_line_and_makes_no_folder():
    for name, words in {
        "backup": "no config section [filestore.backup]",
        "ftp://127.0.0.1/x": "is not a path, file:///PATH",
        "file://relative/x": "is not a path",
        "file:///a%00b": "is not a path",
        "netfs:/127.0.0.1/x": "needs '://'",
        "netfs//127.0.0.1/x": "needs '://'",
        "s3:bucket/x": "needs '://'",
        "netfs://[::1/x": "not a host name",
        "netfs://127.0.0.1:port/x": "port",
        "netfs://me:secret@127.0.0.1/x": "takes no user or token",
        "netfs:///../x": "'..'",
        "netfs:///x": "refused",
    }.items():
        assert words in complaint(copy(name, "./out"))
        assert words in complaint(copy("my tree", name))
    assert "is not a folder" in complaint(copy("my tree/a", "./out"))
    assert os.listdir() == ["my tree"]


def test_a_file_url_without_a_path_is_not_the_root():
    # As from "file://$UNSET". Not through a command, which would walk the whole disk.
    with pytest.raises(InvalidArgument, match="is not a path"):
        FileStores(Run(), None).source("file://")


def test_a_mistaken_s3_url_gets_one_line():
    for url, words in {
        "s3://": "an S3 URL is",
        "s3://key:secret@bucket": "an S3 URL is",
        "s3://bucket?endpoint=x": "an S3 URL is",
        "s3://bucket?endpoint_url:http://127.0.0.1": "an S3 URL is",
        "s3://bucket/%ff": "not UTF-8",
        "s3://bucket/\udcff": "not UTF-8",
        "s3://bucket?endpoint_url=127.0.0.1": "Invalid endpoint",
        "s3://bucket?region=a b": "region",
    }.items():
        assert words in complaint(copy(url, "./out"))
    assert "only be a source" in complaint(copy("my tree", "s3://bucket"))


def test_a_mistaken_config_file_gets_one_line():
    for text, words in {
        "[filestore.x]\n": "needs the key 'url'",
        "[filestore.x]\nurll = /x": "did you mean url?",
        "[filestore.x]\nurl = '/x'": "without quotes",
        "[filestore.x]\nurl = a\n  b": "is not a path",
        "[filestores]\nglobal_ignore = x": "did you mean global_ignores?",
        "url = /x": "before any [section]",
    }.items():
        assert words in complaint(copy("x", "./out", config(text)))
    flag = config("[filestore.my tree]\nurl = ./other")
    assert "write ./my tree" in complaint(copy("my tree", "./out", flag))
    assert "cannot read" in complaint(copy("my tree", "./out", "--config=absent"))


def test_a_missing_extra_is_named_and_only_when_it_is_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)
    assert fetched("my tree") == FILES
    assert "install netfs[s3]" in complaint(copy("s3://bucket", "./out"))
    assert not os.path.exists("out")


def test_the_limit_flags_set_the_pace(monkeypatch):
    paces = []
    monkeypatch.setattr(
        "netfs.trees.locations.FileStores",
        lambda run, settings: paces.append(run.pace) or FileStores(run, settings),
    )
    assert fetched("my tree", "--bwlimit", "2MiB/s", "--request-rate", "7") == FILES
    assert (paces[0].bytes.per_second, paces[0].requests.per_second) == (2 << 20, 7)
    assert "not a size" in complaint(copy("my tree", "./out", "--bwlimit", "fast"), 2)


def test_a_named_store_has_its_own_limits_and_may_be_a_gateway(
    start_server, configure, monkeypatch, tmp_path
):
    server, paces = start_server(tmp_path / "served", http=True), []
    store(configure(server).connect(), {f"site/{k}": v for k, v in FILES.items()})
    monkeypatch.setattr(
        "netfs.trees.locations.Pace",
        lambda *limits, within: paces.append(limits) or within,
    )
    (config := tmp_path / "limits.ini").write_text(
        f"[filestore.web]\nurl = http://{server.http.address}/site\n"
        "read_bwlimit = 9MB/s\nrequest_rate = 500\n"
    )
    assert fetched("web", "--config", str(config)) == FILES
    assert paces == [(0, 500, 9_000_000, 0)]
