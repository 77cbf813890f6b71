import logging

import pytest

import netfs
from netfs.auth import access_keys
from support.data import eventually, files_in, rot
from support.security import FULL, KEYS, WATCH, WEB, with_keys
from support.servers import netfs_command
from support.web import ASSETS


@pytest.fixture
def server(start_server, tmp_path, monkeypatch):
    monkeypatch.setattr(access_keys, "INTERVAL", 0.01)
    return start_server(http=True, authenticator=with_keys(tmp_path))


def read(path):
    return access_keys.KeyFile(str(path)).keys


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", " \t\n  ", " # why\n"])
def test_the_file_reads_the_same_however_it_is_saved(tmp_path, encoding, line_end):
    (path := tmp_path / "keys").write_bytes(
        KEYS.replace("\n", line_end).encode(encoding)
    )
    assert read(path) == access_keys.parse(KEYS, "")
    assert read(path)["full"].secret == FULL.partition(":")[2]


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("", "has no keys"),
        ("secret = hush", "before any"),
        ("[a]\nread = /", "no secret"),
        ("[a]\nsecret =", "1 to 256"),
        ("[a]\nsecret = 'hush'", "quotes"),
        ("[a]\nhush==", "line 2"),
        ("[a]\nsecret = hush\nread =", "for everything, write /"),
        ("[a]\nsecret = hush\nwrite = ./", "for everything, write /"),
        ("[a]\nsecret = hush\nraed = /", "line 3"),
        ("[a]\nsecret = hush\n[a]", "earlier key"),
        ("[a:hush]", "line 1"),
    ],
)
def test_a_mistake_is_named_without_the_secret(tmp_path, text, why):
    (path := tmp_path / "keys").write_text(text)
    with pytest.raises(netfs.InvalidArgument, match=why) as caught:
        read(path)
    assert "hush" not in str(caught.value).replace(str(path), "")


@pytest.mark.parametrize("before", [b"", KEYS.strip().encode("utf-16")])
def test_the_command_adds_a_key(tmp_path, before):
    path = tmp_path / "keys"
    if before:
        path.write_bytes(before)
    done = netfs_command("access-key", path, "web 02", "--read", "/", "--write", "é f")
    key_id, secret = done.stdout.decode().strip().split(":")
    assert read(path)[key_id] == access_keys.AccessKey(
        key_id, secret, "web 02", ("",), ("é f",)
    )
    assert before or path.stat().st_mode & 0o077 == 0
    for bad in "", "a,b":
        assert netfs_command("access-key", path, "x", "--write", bad).returncode
    assert len(read(path)) == (4 if before else 1)


def test_a_key_works_as_a_token_and_as_a_password(server, configure, web, caplog):
    caplog.set_level(logging.DEBUG, "netfs")
    with configure(server, token=WEB).connect() as conn:
        conn.upload("uploads/a", b"1")
        with pytest.raises(netfs.AccessDenied, match="access key may not write"):
            conn.upload("a", b"1")
    with pytest.raises(netfs.AccessDenied, match="no access key with that"):
        configure(server, token=WEB + "x").connect().exists("uploads/a")
    path = f"{ASSETS}/uploads/a"
    assert web(server, WEB).get(path).content == b"1"
    assert web(server).get(path, auth=tuple(WEB.split(":"))).content == b"1"
    for wrong in ("web", ""), ("nobody", ""), ("full", "web-s3cr3t"):
        refused = web(server).get(path, auth=wrong)
        assert (
            refused.status_code == 401
            and "Basic" in refused.headers["www-authenticate"]
        )
    assert "s3cr3t" not in caplog.text


def test_a_change_reaches_open_connections(server, configure, web, tmp_path):
    def change(text):
        (tmp_path / "keys.ini").write_text(text)

    def status(name):
        return client.get(f"{ASSETS}/{name}").status_code

    client, conn = web(server, WEB), configure(server, token=WEB).connect()
    conn.upload("uploads/a", b"1")
    change(KEYS.replace("uploads", "other"))
    eventually(lambda: status("other/a") == 404)
    with pytest.raises(netfs.AccessDenied, match="may not write 'uploads/a'"):
        conn.commit()
    change("[broken")
    eventually(lambda: "last good access keys" in str(server.status()["problems"]))
    conn.upload("other/a", b"1")
    change(KEYS.replace("web-s3cr3t", "another"))
    eventually(lambda: status("other/a") == 401)
    with pytest.raises(netfs.CommitFailed):
        conn.commit()
    assert (files_in(server.folder), server.status()["problems"]) == ({}, [])


def test_a_monitor_sees_the_status_without_names_and_nothing_else(server, web):
    def command(*words):
        return netfs_command(*words, "-h", server.address, "--token", WATCH)

    web(server, FULL).put(f"{ASSETS}/jane's", content=b"1")
    rot(server.folder / "jane's")
    assert web(server, FULL).get(f"{ASSETS}/jane's").status_code == 500
    assert "netfs_damaged_files 1" in web(server, WATCH).get("/metrics").text
    shown = command("status").stdout
    assert b"is corrupt" in shown and b"jane" not in shown
    for words in ["scrub"], ["gc"], ["stat", "a"], ["upload", "a", "-"]:
        assert b"may not" in command(*words).stderr
