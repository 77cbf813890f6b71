import io

import pytest
import score.ctx
import score.init

import netfs
from support.data import files_in
from support.examples import examples, run_python
from support.servers import netfs_command


@pytest.fixture
def application(server, tmp_path):
    def application(modules="score.ctx\nscore.netfs", ctx=(), **keys):
        keys = {"server": server.address, "cachedir": tmp_path / "cache", **keys}
        conf = {"score.init": {"modules": modules}, "netfs": keys, "ctx": dict(ctx)}
        return score.init.init(conf)

    return application


def test_the_example(server, folder, tmp_path):
    conf, code = examples("web.rst", "SCORE", server)
    (tmp_path / "app.conf").write_text(conf)
    run_python(code, cwd=tmp_path)
    assert files_in(folder) == {"avatars/42.txt": b"hello"}


@pytest.mark.parametrize("hidden", ["score.init", "nothing"])
def test_score_netfs_has_our_names_with_or_without_score_init(hidden, tmp_path):
    code = f"""if True:
        import sys; sys.modules[{hidden!r}] = None
        import netfs, score.netfs
        assert all(getattr(score.netfs, n) is getattr(netfs, n) for n in netfs.__all__)
        print([base.__name__ for base in type(score.netfs.init({{}})).__bases__])
    """
    printed = run_python(code, cwd=tmp_path)
    assert ("'ConfiguredModule'" in printed) == (hidden == "nothing")


@pytest.mark.parametrize("module", ["score.netfs", "netfs"])
def test_it_is_a_score_module_without_score_ctx(application, module, server):
    conf = application(module).netfs
    assert isinstance(conf, score.init.ConfiguredModule)
    assert isinstance(conf, netfs.ConfiguredNetfsModule)
    assert (conf.port, conf.log.name) == (server.port, "score.netfs")


@pytest.mark.parametrize("tx", ["tx", "manager"])
def test_a_context_commits_unless_it_fails(application, folder, tx):
    app = application(ctx={"member.tx": tx})
    with app.ctx.Context() as ctx, app.ctx.Context() as other:
        assert ctx.netfs is ctx.netfs is not other.netfs
        ctx.netfs.put("kept", io.BytesIO(b"1"), ctx)
        assert not other.netfs.exists("kept")
    with pytest.raises(ZeroDivisionError), app.ctx.Context() as ctx:
        ctx.netfs.upload("lost", io.BytesIO(b"2"), ctx)
        ctx.netfs.delete("kept", ctx)
        raise ZeroDivisionError
    assert files_in(folder) == {"kept": b"1"}


def test_the_end_of_a_context_releases_what_did_not_join(application, server, folder):
    with application().ctx.Context() as ctx:
        conn = ctx.netfs
        conn.put("a", io.BytesIO(b"1"))
        assert server.status()["locks"] == 1
    assert (server.status()["locks"], files_in(folder)) == (0, {})


@pytest.mark.parametrize(("member", "has"), [("files", {"files"}), ("None", set())])
def test_the_member_can_be_renamed_or_left_out(application, member, has):
    with application(**{"ctx.member": member}).ctx.Context() as ctx:
        assert {
            name for name in ("netfs", "files", "None") if hasattr(ctx, name)
        } == has


def test_a_bad_member_is_named(application):
    with pytest.raises(netfs.InvalidArgument, match=r"ctx\.member: 'a b'"):
        application(**{"ctx.member": "a b"})


def test_score_ctx_before_0_6(old, server, folder, tmp_path):
    (tmp_path / "ctx").symlink_to(
        next(old.parent.glob("lib/*/site-packages/score/ctx"))
    )
    code = f"""if True:
        import contextlib, io, score, sys, unittest.mock
        score.__path__ = [{str(tmp_path)!r}, *score.__path__]
        # It imports score.cli for a command of its own, which is not under test.
        sys.modules["score.cli"] = unittest.mock.Mock()
        import score.init
        modules = {{"modules": "score.ctx\\nscore.netfs"}}
        keys = {{"server": {server.address!r}}}
        app = score.init.init({{"score.init": modules, "netfs": keys}})
        for divisor in (0, 1):
            with contextlib.suppress(ZeroDivisionError), app.ctx.Context() as ctx:
                assert ctx.tx_manager
                ctx.netfs.put(str(divisor), io.BytesIO(b"x"), ctx)
                1 / divisor
    """
    run_python(code, cwd=tmp_path)
    assert files_in(folder) == {"1": b"x"}


def test_a_server_config_can_be_based_on_another(spawn, tmp_path):
    (tmp_path / "base").mkdir()
    (tmp_path / "base/base.conf").write_text(
        "[server]\nroot = ${here}\nfolder = ${root}/files\nhost = 127.0.0.1\nport = 1\n"
    )
    (tmp_path / "local.conf").write_text(
        "[score.init]\nbased_on = base/base.conf\n[server]\nport = 0\n"
    )
    server = spawn("serve-conf", tmp_path / "local.conf", where=False)
    assert f"serving '{tmp_path}/base/files' on 127.0.0.1:" in server.log
    assert "127.0.0.1:1," not in server.log


@pytest.mark.parametrize(
    ("base", "why"),
    [
        (None, b"base.conf': No such file"),
        (b"[score.init]\nbased_on = local.conf\n", b"loop"),
        (b"[server]\nfoldr = x\n", b"did you mean folder?"),
        (b"[server]\nfolder\n", b"score.init cannot read it"),
        ("[server]\n".encode("utf-8-sig"), b"byte order mark"),
        ("[server]\n".encode("utf-16"), b"byte order mark"),
    ],
)
def test_a_bad_base_gets_one_line(tmp_path, base, why):
    (tmp_path / "local.conf").write_text("[score.init]\nbased_on = base.conf\n")
    if base:
        (tmp_path / "base.conf").write_bytes(base)
    done = netfs_command("serve-conf", tmp_path / "local.conf")
    assert (done.returncode != 0, done.stderr.count(b"\n")) == (True, 1)
    assert why in done.stderr


@pytest.mark.parametrize(
    ("hidden", "use", "extra"),
    [
        ("django", "import netfs.contrib.django", "django"),
        ("fsspec", "import netfs.contrib.fsspec", "fsspec"),
        (
            "score.init",
            "from netfs.cli.config.sections import Config; Config('c')",
            "score",
        ),
    ],
)
def test_a_missing_extra_is_named(tmp_path, hidden, use, extra):
    (tmp_path / "c").write_text("[score.init]\nbased_on = other\n")
    code = f"""if True:
        import sys; sys.modules[{hidden!r}] = None
        try: {use}
        except Exception as error: print(error)
    """
    assert f"install netfs[{extra}]" in run_python(code, cwd=tmp_path)
