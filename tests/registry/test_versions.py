import datetime
import hashlib
import io
import random
import re
import shutil

import pytest
import trio

import netfs
from netfs.registry import layout
from netfs.registry.server.service import RegistrySettings
from netfs.stores.folder.edits.scan import Scanner
from support.data import digest, eventually, files_in
from support.etcd import needs_etcd
from support.kinds import KINDS
from support.raw import REFUSED, upload
from support.stores import commit, opened


def file_ref(text):
    return dict(
        zip(["project", "asset", "version", "path"], text.split("/", 3), strict=True)
    )


def listed(content, **more):
    md5sum = hashlib.md5(content).hexdigest()
    return {"size": len(content), "md5sum": md5sum, "sha512": digest(content), **more}


def logged(registry):
    return [{k: v for k, v in each.items() if k != "name"} for each in registry.log()]


@pytest.mark.parametrize("kind", [k for k in KINDS if k != "proxy"])
def test_a_version_comes_back_as_it_went_in(kind, start_server, client, tree, tmp_path):
    registry = client(start_server(kind=kind, registry=RegistrySettings("a/reg")))
    files = {"a": b"1", "x/語/large": random.Random(1).randbytes(3 << 20), "none": b""}
    source = tree(files | {".hidden": b"", "x/.git/config": b""})
    (source / "a").chmod(0o755)
    made = registry.publish(source, "p", "data")
    assert (str(made), made.name) == ("p/data/1", "a/reg/p/data/1")
    assert registry.fetch(tmp_path / "out", "p", "data") == made
    assert files_in(tmp_path / "out") == files
    assert (tmp_path / "out/a").stat().st_mode & 0o100
    registry.publish(source, "p", "data")
    registry.delete_version("p", "data", "1")
    registry.fetch(tmp_path / "again", "p", "data")
    assert files_in(tmp_path / "again") == files


@needs_etcd
def test_every_action_works_on_more_files_than_etcd_takes_at_once(
    start_server, client, tree, tmp_path
):
    registry = client(start_server(kind="cluster", registry=RegistrySettings("reg")))
    files = {f"{number % 3}/{number}": b"%d" % (number % 9) for number in range(135)}
    source = tree(files)
    for version in "123":
        registry.publish(source, "p", "data", version, on_probation=version != "1")
    registry.approve("p", "data", "2")
    registry.reject("p", "data", "3")
    registry.delete_version("p", "data", "1")
    registry.refresh_usage("p")
    registry.refresh_latest("p", "data")
    assert registry.fetch(tmp_path / "out", "p", "data").version == "2"
    assert files_in(tmp_path / "out") == files
    registry.delete_project("p")
    assert list(registry.projects()) == []


def test_the_layout_and_its_fields(registry, tree, stored, folder):
    registry.publish(tree({"a": b"one", "d/b": b"two"}), "p", "data", "v1")
    registry.publish(tree({"a": b"other", "d/e/moved": b"two"}), "p", "data", "v2")
    registry.publish(tree({"top": b"two"}), "p", "data", "v3")
    names = [n for n in files_in(folder / "reg") if not n.startswith("..logs/")]
    assert sorted(names) == [
        *("p/..permissions", "p/..usage", "p/data/..latest"),
        *(f"p/data/v1/{name}" for name in ("..manifest", "..summary", "a", "d/b")),
        *(f"p/data/v2/{name}" for name in ("..manifest", "..summary", "a")),
        *("p/data/v2/d/e/..links", "p/data/v2/d/e/moved", "p/data/v3/..links"),
        *(f"p/data/v3/{name}" for name in ("..manifest", "..summary", "top")),
    ]
    first = file_ref("p/data/v1/d/b")
    assert stored("p/data/v2/..manifest") == {
        "a": listed(b"other"),
        "d/e/moved": listed(b"two", link=first),
    }
    assert stored("p/data/v2/d/e/..links") == {"moved": first}
    further = file_ref("p/data/v2/d/e/moved") | {"ancestor": first}
    assert stored("p/data/v3/..links") == {"top": further}
    assert stored("p/data/..latest") == {"latest": "v3"}
    assert stored("p/..usage") == {"total": 11}
    assert stored("p/..permissions") == {"owners": ["anonymous"], "uploaders": []}
    summary = stored("p/data/v1/..summary")
    assert list(summary) == ["upload_user_id", "upload_start", "upload_finish"]
    assert summary["upload_start"] < summary["upload_finish"]
    assert (folder / "reg/p/data/v3/top").samefile(folder / "reg/p/data/v1/d/b")
    for record in registry.log():
        assert re.fullmatch(r"[0-9-]{10}T[0-9:.]{15}Z_[0-9]{6}", record["name"])


def test_series_count_up_and_never_reuse_a_number(registry, tree):
    source = tree({"a": b""})
    registry.publish(source, "p", "x", "2")
    assert [registry.publish(source, "p", "x").version for _ in "12"] == ["1", "3"]
    registry.delete_version("p", "x", "3")
    assert registry.publish(source, "p", "x").version == "4"
    assert str(registry.publish(source, "LAB", "x", series=True)) == "LAB1/x/1"
    assert str(registry.publish(source, "LAB1", "x")) == "LAB1/x/2"
    registry.delete_project("LAB1")
    assert str(registry.publish(source, "LAB", "x", series=True)) == "LAB2/x/1"


def test_probation(registry, tree, stored, folder):
    registry.publish(tree({"a": b"1"}), "p", "x", "old", on_probation=True)
    with pytest.raises(netfs.NotFound, match="no version that is not on probation"):
        registry.version("p", "x")
    assert stored("p/x/old/..summary")["on_probation"] is True
    registry.publish(tree({"a": b"1"}), "p", "x", "mid")
    registry.publish(tree({"a": b"333"}), "p", "x", "bad", on_probation=True)
    registry.publish(tree({"a": b"22"}), "p", "x", "new", on_probation=True)
    assert (registry.version("p", "x").version, stored("p/..usage")) == (
        "mid",
        {"total": 7},
    )
    registry.reject("p", "x", "bad")
    registry.approve("p", "x", "old")
    assert stored("p/x/..latest") == {"latest": "mid"}
    registry.approve("p", "x", "new")
    assert [(v.version, v.on_probation) for v in registry.versions("p", "x")] == [
        (name, False) for name in ("old", "mid", "new")
    ]
    assert (stored("p/x/..latest"), stored("p/..usage")["total"]) == (
        {"latest": "new"},
        4,
    )
    assert not (folder / "reg/p/x/bad").exists()
    assert [(r["version"], r["latest"]) for r in logged(registry)] == [
        ("mid", True),
        ("old", False),
        ("new", True),
    ]
    for late in registry.approve, registry.reject:
        with pytest.raises(netfs.ConditionFailed, match="not on probation"):
            late("p", "x", "new")


def test_deletes_are_logged_and_move_the_latest(registry, tree, stored, folder):
    for asset, content in ("x", b"1"), ("x", b"22"), ("y", b"4444"):
        registry.publish(tree({"a": content}), "p", asset)
    registry.delete_version("p", "x", "2")
    assert (stored("p/x/..latest"), stored("p/..usage")) == (
        {"latest": "1"},
        {"total": 5},
    )
    registry.delete_asset("p", "y")
    assert (registry.assets("p"), stored("p/..usage")) == (["x"], {"total": 1})
    registry.delete_project("p")
    assert [path.name for path in (folder / "reg").iterdir()] == ["..logs"]
    where = {"project": "p", "asset": "x", "version": "2", "latest": True}
    assert logged(registry)[1] == {"type": "add-version", **where}
    assert logged(registry)[3:] == [
        {"type": "delete-version", **where},
        {"type": "delete-asset", "project": "p", "asset": "y"},
        {"type": "delete-project", "project": "p"},
    ]
    assert list(registry.log([*registry.log()][-2]["name"])) == [[*registry.log()][-1]]


@pytest.mark.parametrize("seed", range(4))
def test_links_latest_and_usage_stay_true(seed, registry, tree, stored, folder):
    rng, live = random.Random(seed), {}
    for number in range(24):
        if len(live) > 3 and rng.random() < 0.5:
            version = rng.choice([*live])
            if not live[version] or rng.random() < 0.3:
                registry.delete_version("p", "x", version)
                del live[version]
            else:
                registry.approve("p", "x", version)
                live[version] = False
        else:
            paths = rng.sample(["a", "b", "d/a", "d/e/c"], 3)
            source = tree({path: b"x" * rng.randint(1, 3) for path in paths})
            live[str(number)] = on_probation = rng.random() < 0.3
            registry.publish(source, "p", "x", str(number), on_probation=on_probation)
        manifests = {version: stored(f"p/x/{version}/..manifest") for version in live}
        total, links = 0, {}
        for version, manifest in manifests.items():
            for path, file in manifest.items():
                if not (link := file.get("link")):
                    total += file["size"]
                    continue
                links[f"{version}/{path}"] = link
                target = manifests[link["version"]][link["path"]]
                origin = link.get("ancestor", link)
                assert "link" not in manifests[origin["version"]][origin["path"]]
                assert target["sha512"] == file["sha512"]
                assert not live[link["version"]]
                onward = target.get("link")
                assert link.get("ancestor") == (
                    onward and onward.get("ancestor", onward)
                )
        assert links == {
            str(path.parent.relative_to(folder / "reg/p/x") / leaf): link
            for path in folder.rglob("..links")
            for leaf, link in stored(path).items()
        }
        assert stored("p/..usage") == {"total": total}
        released = [version for version in live if not live[version]]
        if released:
            assert stored("p/x/..latest") == {"latest": released[-1]}
        else:
            assert not (folder / "reg/p/x/..latest").exists()


def test_a_quota_counts_new_bytes_and_refuses_before_they_are_sent(
    registry, tree, folder
):
    registry.publish(tree({"a": b"x" * 6}), "p", "x")
    registry.set_quota("p", 10)
    before = files_in(folder), sorted((folder / ".netfs/pool").rglob("*"))
    with pytest.raises(netfs.LimitExceeded, match=r"5 B more .* uses 6 B of 10 B"):
        registry.publish(tree({"b": b"y" * 5}), "p", "x")
    assert (files_in(folder), sorted((folder / ".netfs/pool").rglob("*"))) == before
    registry.publish(tree({"a": b"x" * 6, "b": b"y" * 4}), "p", "x")
    assert (registry.project("p").usage, registry.project("p").quota) == (10, 10)
    registry.set_quota("p", None)
    registry.publish(tree({"b": b"y" * 5}), "p", "x")


def test_refreshing_repairs_what_was_edited(registry, tree, stored, folder):
    for content in b"1", b"22":
        registry.publish(tree({"a": content}), "p", "x")
    (folder / "reg/p/..usage").write_text("nonsense")
    (folder / "reg/p/x/..latest").write_text('{"latest": "1"}')
    with pytest.raises(netfs.Damaged, match=r"reg/p/\.\.usage.*not JSON"):
        registry.publish(tree({"a": b""}), "p", "x")
    registry.refresh_usage("p")
    registry.refresh_latest("p", "x")
    assert (stored("p/..usage"), stored("p/x/..latest")) == (
        {"total": 3},
        {"latest": "2"},
    )


def test_a_clock_that_goes_back_does_not_reorder_versions(registry, tree, monkeypatch):
    registry.publish(tree({"a": b""}), "p", "x")
    earlier = layout.now() - datetime.timedelta(hours=1)
    monkeypatch.setattr(layout, "now", lambda: earlier)
    registry.publish(tree({"a": b""}), "p", "x")
    registry.refresh_latest("p", "x")
    assert registry.version("p", "x").version == "2"


def test_listings_page_past_deleted_and_large_folders(registry, tree, monkeypatch):
    monkeypatch.setattr("netfs.registry.server.queries._PAGE", 2)
    monkeypatch.setattr("netfs.registry.server.files._STRIDE", 2)
    source, assets = (
        tree(dict.fromkeys("abc", b"")),
        ["a", "a-b", "a0", "b", "gone", "語"],
    )
    for asset in assets:
        registry.publish(source, "p", asset)
    registry.delete_asset("p", assets.pop(4))
    assert sorted(registry.assets("p")) == assets
    assert (registry.projects(), len(logged(registry))) == (["p"], 7)


def test_an_asset_goes_with_its_last_version(registry, tree):
    source = tree({"a": b"1"})
    registry.publish(source, "p", "x", on_probation=True)
    registry.reject("p", "x", "1")
    assert registry.assets("p") == []
    for ask in registry.version, registry.versions:
        with pytest.raises(netfs.NotFound, match="not in the registry"):
            ask("p", "x")
    assert registry.publish(source, "p", "x").version == "2"


def test_a_stray_folder_does_not_hide_the_versions(server, registry, tree, folder):
    registry.publish(tree({"a": b"1"}), "p", "x")
    tree({"a": b""}, folder / "reg/p/x/stray")
    server.restart()
    assert [each.version for each in registry.versions("p", "x")] == ["1"]


def test_a_copied_version_is_not_replaced_before_the_scan_finds_it(
    registry, start_server, client, tree, folder, tmp_path, monkeypatch
):
    registry.publish(tree({"a": b"1"}), "p", "x", "1")
    shutil.copytree(folder / "reg", tmp_path / "copy/reg")
    monkeypatch.setattr(Scanner, "scan", lambda self: trio.lowlevel.checkpoint())
    server = start_server(tmp_path / "copy", registry=RegistrySettings("reg"))
    server.store.scanner.caught_up = trio.Event()  # as if it were still at work
    copy = client(server)
    with pytest.raises(netfs.ConditionFailed, match="never change"):
        copy.publish(tree({"a": b"2"}), "p", "x", "1")
    assert copy.publish(tree({"a": b"2"}), "p", "x").version == "2"


def test_fetch_goes_by_the_manifest(registry, tree, folder):
    registry.publish(tree({"a": b"1"}), "p", "x")
    (folder / "reg/p/x/1/stray").write_bytes(b"")
    out = tree({"mine": b""})
    registry.fetch(out, "p", "x")
    assert files_in(out) == {"a": b"1", "mine": b""}
    registry.fetch(out, "p", "x", "1", delete=True)
    assert files_in(out) == {"a": b"1"}


async def test_logs_are_kept_for_seven_days(folder, start_server):
    def log(days):
        moment = layout.now() - datetime.timedelta(days=days)
        return f"reg/..logs/{layout.format_time(moment)}_123456"

    kept = {log(6.9): b"{}"}
    async with opened(folder) as store:
        await commit(store, {log(7.1 + n): b"{}" for n in range(120)} | kept)
    server = start_server(registry=RegistrySettings("reg"))
    with netfs.connect(server.address) as conn:
        eventually(lambda: [file.name for file in conn.list()] == [*kept])


def test_ordinary_writes_are_refused_on_every_frontend(
    start_server, client, configure, raw, web, tree, folder
):
    server = start_server(registry=RegistrySettings("a/reg"), http=True)
    conn, wire, http = configure(server).connect(), raw(server).hello(), web(server)
    with pytest.raises(netfs.AccessDenied):
        conn.upload("a", io.BytesIO())
    client(server).publish(tree({"f": b"1"}), "p", "x")
    before, name = files_in(folder), "a/reg/p/x/1/f"
    for target in name, "a/reg/new":
        with pytest.raises(netfs.AccessDenied, match="belongs to the registry"):
            conn.upload(target, io.BytesIO(b"2"))
        assert http.put(f"/api/v1/assets/{target}", content=b"2").status_code == 403
        link = wire.call("link", name=target, size=1, sha512=digest(b"1"))
        assert link["error"] == "access-denied"
        assert raw(server).ask(upload(target, b"2")) == REFUSED
    with pytest.raises(netfs.AccessDenied):
        conn.delete(name)
    assert http.delete(f"/api/v1/assets/{name}").status_code == 403
    assert wire.call("claim", name=name)["error"] == "unsupported"
    assert files_in(folder) == before
    assert conn.read(name) == http.get(f"/api/v1/assets/{name}").content == b"1"
    with conn:
        conn.upload("a/registry", io.BytesIO())


def test_damaged_versions_can_be_deleted_and_hold_up_no_others(
    registry, tree, stored, folder, tmp_path
):
    for content in b"1", b"22", b"333", b"4444":
        registry.publish(tree({"a": content}), "p", "x")
    for version in "34":
        (folder / f"reg/p/x/{version}/..manifest").write_text("{")
    with pytest.raises(netfs.Damaged, match=r"reg/p/x/4/\.\.manifest.*not JSON"):
        registry.fetch(tmp_path / "out", "p", "x")
    for version in "143":
        registry.delete_version("p", "x", version)
    assert stored("p/..usage") == {"total": 2}
    assert stored("p/x/..latest") == {"latest": "2"}
