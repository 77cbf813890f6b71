"""A common mistake gets one line, which says what to do next."""

import errno
import os
import socket
from unittest import mock

import pytest
from click.testing import CliRunner

from netfs.cli.main import main
from support.servers import netfs_command


@pytest.fixture
def complaint(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("netfs.cli.config.logs.set_up", lambda *arguments: None)
    monkeypatch.setattr("netfs.app._tune_interpreter", lambda: None)
    monkeypatch.setattr("netfs.cli.connecting.signal", mock.Mock())

    def complaint(line):
        done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert done.exit_code and done.stderr.count("\n") == 1, done.output
        return done.stderr

    return complaint


def failing(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("command", ["ls", "status", "registry ls", "checkout a ."])
def test_no_server(complaint, nobody, command):
    assert "`netfs serve`" in complaint(f"{command} -p {nobody.port}")


def test_a_silent_server(complaint):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        assert "firewall" in complaint(f"ls -p {port} --tls --timeout 0.05")


def test_a_port_or_folder_that_is_taken(complaint, server):
    serve = "serve new -h 127.0.0.1 -p"
    assert "another port with --port" in complaint(f"{serve} {server.port}")
    assert "another port with --http" in complaint(f"{serve} 0 --http {server.port}")
    done = netfs_command("serve", server.folder, "-h", "127.0.0.1", "-p", 0)
    assert b"serve another folder" in done.stderr


@pytest.mark.parametrize(
    ("number", "advice"),
    [(errno.EACCES, "from 1024 up with --port\n"), (errno.EADDRNOTAVAIL, "--host")],
)
def test_an_address_that_cannot_be_had(complaint, monkeypatch, number, advice):
    monkeypatch.setattr("netfs.server.listener._listen", failing(number))
    assert advice in complaint("serve new -h 127.0.0.1 -p 0")


@pytest.mark.parametrize(
    ("line", "where"),
    [
        ("serve-conf conf", "netfs.util.textfiles.open"),
        ("keygen", "netfs.cli.commands.tokens.open"),
        ("serve new -h 127.0.0.1 -p 0", "netfs.stores.folder.layout.open"),
    ],
)
def test_no_permission(complaint, monkeypatch, line, where):
    # File modes would not stop root.
    monkeypatch.setattr(where, failing(errno.EACCES), raising=False)
    assert "denied; change the permissions" in complaint(line)


def test_a_token_that_is_absent_or_will_not_do(complaint, start_server, issuer):
    stat = f"stat a -p {start_server(authenticator=issuer.authenticator()).port}"
    assert "$NETFS_TOKEN" in complaint(stat)
    for token in issuer.token(read=["b"]), issuer.full(-3600):
        assert "netfs token --help" in complaint(f"{stat} --token {token}")


def test_what_is_not_a_file_to_upload(complaint, nobody, tmp_path):
    (tmp_path / "local").touch()
    assert "comes first" in complaint(f"upload local remote -p {nobody.port}")
    assert "`netfs copy`" in complaint(f"upload remote . -p {nobody.port}")


def test_short_flags_that_mean_something_else_elsewhere(complaint, nobody, tmp_path):
    assert complaint("ls -h").endswith("--help.\n")
    assert "65535). See" in complaint("ls -h netfs://localhost")
    done = netfs_command("ls", "-l", "notes", "-p", nobody.port, cwd=tmp_path)
    assert b"-l is --logconf" in done.stderr


@pytest.mark.parametrize("group", [[], ["registry"], ["cluster"]])
def test_help_cuts_no_summary_short(group):
    shown = CliRunner().invoke(main, [*group, "--help"]).stdout
    assert "..." not in shown.partition("Commands:")[2]
