"""Real servers: concurrent publishes, and kills."""

import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import netfs
from support.data import eventually, files_in
from support.fleet import Fleet


def test_concurrent_publishes_through_two_proxies(
    spawn, configure, client, tree, tmp_path
):
    fleet = Fleet(spawn, configure, tmp_path)
    backends = [fleet.backend(name) for name in "abc"]
    proxies = [fleet.proxy("--quorum=majority", "--registry=reg") for _ in "12"]

    def publish(number):
        source = tree({"own": b"x" * number, "shared": b"0123456789" * 10})
        return client(proxies[number % 2]).publish(source, "p", "x").version

    with ThreadPoolExecutor(8) as threads:
        versions = list(threads.map(publish, range(12)))
    assert sorted(map(int, versions)) == list(range(1, 13))
    registry = client(proxies[0])
    assert registry.version("p", "x").version == "12"
    assert registry.project("p").usage == sum(range(12)) + 100
    assert len(list(registry.log())) == 12
    fleet.converges(
        {f.name: proxies[0].conn.read(f.name) for f in proxies[0].conn.list()}
    )
    assert "every client administers the registry" in proxies[0].log
    backends[0].stop()
    assert publish(13) == "13"


def test_a_publish_needs_its_content_on_a_quorum_only(
    spawn, configure, client, tree, tmp_path
):
    fleet = Fleet(spawn, configure, tmp_path)
    for name, flags in ("a", []), ("b", []), ("c", ["--max-file-size=2000"]):
        fleet.backend(name, *flags)
    proxy = fleet.proxy("--quorum=majority", "--registry=reg")
    assert client(proxy).publish(tree({"big": b"x" * 3000}), "p", "x").version == "1"
    assert proxy.conn.read("reg/p/x/1/big") == b"x" * 3000


@pytest.mark.parametrize("moment", ["stashed", "linked", "landed"])
def test_a_kill_during_a_publish_leaves_all_of_it_or_none(
    moment, spawn, client, tree, folder, tmp_path
):
    server = spawn("serve", folder, "--registry=reg")
    registry, files = client(server), {f"f{n}": b"%d" % n for n in range(300)}
    registry.publish(tree({"a": b"1"}), "p", "x")
    source, state = tree(files), folder / ".netfs"
    has_come = {
        "stashed": lambda: len(list((state / "pool").iterdir())) > 20,
        "linked": lambda: any(
            p.stat().st_nlink > 1 for p in (state / "staging").iterdir()
        ),
        "landed": (folder / "reg/p/x/2").exists,
    }[moment]

    def publish():
        with contextlib.suppress(netfs.Unreachable, netfs.CommitUnknown):
            registry.publish(source, "p", "x")

    (thread := threading.Thread(target=publish)).start()
    while thread.is_alive():
        with contextlib.suppress(FileNotFoundError):
            if has_come():
                break
    server.stop()
    thread.join()
    server.start()
    count = len(registry.versions("p", "x"))
    assert count == 2 or (moment != "landed" and not (folder / "reg/p/x/2").exists())
    assert registry.fetch(tmp_path / "out", "p", "x").version == str(count)
    expected = [{"a": b"1"}, files][count - 1]
    assert files_in(tmp_path / "out") == expected
    assert registry.project("p").usage == sum(map(len, expected.values()))
    assert len(list(registry.log())) == count
    assert registry.publish(source, "p", "x").version == str(count + 1)


def test_a_request_file_outlives_a_kill(spawn, client, tree, folder, tmp_path):
    staging_folder = tmp_path / "staging"
    flags = (
        "--registry=reg",
        "--staging",
        staging_folder,
        f"--admin=x,{tmp_path.stat().st_uid}",
    )
    server = spawn("serve", folder, *flags)
    tree({f"f{n}": b"%d" % n for n in range(200)}, staging_folder / "s")
    (staging_folder / "draft").write_text(
        '{"source": "s", "project": "p", "asset": "x"}'
    )
    (staging_folder / "draft").rename(staging_folder / "request-upload-1")
    eventually((folder / "reg").exists)
    server.stop()
    server.start()
    eventually(lambda: not (staging_folder / "request-upload-1").exists())
    assert (
        json.loads((staging_folder / "responses/request-upload-1").read_text())[
            "version"
        ]
        == "1"
    )
    assert len(client(server).versions("p", "x")) == 1
