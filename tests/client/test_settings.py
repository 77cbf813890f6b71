import gc
import io
import os
import shutil
from pathlib import Path

import pytest

import netfs
from support.data import LARGE, content, files_in


@pytest.mark.parametrize(
    ("confdict", "expected"),
    [
        ({}, ("localhost", 14000)),
        ({"server": "files"}, ("files", 14000)),
        ({"server": "\n a:1\n b:2"}, ("a", 1)),
        ({"server": ["[::1]:2", "b"]}, ("::1", 2)),
        ({"server": None}, (None, None)),
        ({"server": "None"}, (None, None)),
    ],
)
def test_server(confdict, expected):
    conf = netfs.init(confdict)
    assert (conf.host, conf.port) == expected
    assert netfs.NetfsConnection(conf).conf is conf


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("server", ""),
        ("server", 14000),
        ("cachedir", 1),
        ("deltmpcache", "maybe"),
        ("timeout", "0"),
        ("cache.max_age", "soon"),
        ("cache.max_size", "-1"),
    ],
)
def test_a_bad_value_names_its_key(key, value):
    with pytest.raises(ValueError, match=f"^{key}: "):
        netfs.init({key: value})


def test_a_likely_typo_is_pointed_out(caplog):
    netfs.init({"cache_dir": "x", "here": "/etc", "ctx.member": "netfs"})
    assert caplog.messages == [
        "unknown key 'cache_dir' is ignored; did you mean 'cachedir'?"
    ]


@pytest.mark.parametrize(("deltmpcache", "stays"), [("true", False), ("false", True)])
def test_the_temporary_cache(tmp_path, monkeypatch, deltmpcache, stays):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    conf = netfs.init({"deltmpcache": deltmpcache})
    conf.connect().commit()
    assert os.listdir(tmp_path) == []
    folder = conf.cachedir
    assert os.listdir(tmp_path) == [os.path.basename(conf.cachedir)]
    del conf
    gc.collect()
    assert os.path.exists(folder) == stays


def test_a_temporary_cache_that_was_cleaned_away_is_replaced():
    conf = netfs.init({"server": None})
    shutil.rmtree(first := conf.cachedir)
    conf.connect().put("a", io.BytesIO(b"1"))
    assert conf.cachedir != first
    assert files_in(conf.cachedir) == {"a": b"1"}


def test_without_a_server_put_and_get_work_locally(configure, tmp_path):
    conf = configure(None, cache_max_size=1)
    (tmp_path / "source").write_bytes(content(LARGE))
    conf.connect().put("a/b", tmp_path / "source")
    with conf.connect() as conn:
        conn.put("c", io.BytesIO(b""))
        conn.put("c", conn.get("c"))
    assert Path(conn.get("a/b")).read_bytes() == content(LARGE)
    assert not (tmp_path / "source").exists()
    with pytest.raises(netfs.NameClash):
        conn.put("a", io.BytesIO(b""))
    with pytest.raises(netfs.NotFound):
        conn.get("absent")
    assert files_in(conf.cachedir) == {"a/b": content(LARGE), "c": b""}


def test_without_a_server_the_calls_that_need_one_raise(configure):
    conn = configure("None").connect()
    for call, error in [
        (lambda: conn.upload("a", io.BytesIO()), netfs.UploadFailed),
        (lambda: conn.download("a", io.BytesIO()), netfs.DownloadFailed),
        (lambda: conn.exists("a"), netfs.Unsupported),
        (conn.list, netfs.Unsupported),
    ]:
        with pytest.raises(error, match="no server is configured"):
            call()
