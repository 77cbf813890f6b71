"""Options from variables, secrets from files, and the log in JSON."""

import ipaddress
import json
import signal
import ssl
import subprocess
import sys

import pytest
from click.testing import CliRunner

from netfs.cli import security, serving
from netfs.cli.commands import proxy, serve
from netfs.cli.main import main
from netfs.net.address import Address
from netfs.net.tls import load_chain
from support.servers import netfs_command

SAVED = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]


@pytest.fixture
def start(monkeypatch, tmp_path):
    """Returns the values that a command would serve with, or its error."""
    found = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(serving, "set_up_logging", lambda *_: None)
    for module in serve, proxy:
        monkeypatch.setattr(module, "_serve", found.append)

    def start(arguments, conf="", **variables):
        (tmp_path / "conf").write_text(conf)
        prefix = f"NETFS_{arguments[:5].upper()}_"
        env = {
            (prefix + k.upper() if k.islower() else k): v for k, v in variables.items()
        }
        result = CliRunner().invoke(main, arguments, env=env, catch_exceptions=False)
        return result.output if result.exit_code else found.pop()

    return start


@pytest.mark.parametrize("name", ["serve", "proxy"])
def test_the_help_shows_every_variable(name):
    words = CliRunner().invoke(main, [name, "--help"]).output.replace("]", "")
    wanted = {f"NETFS_{name}_{p.name}".upper() for p in main.commands[name].params}
    assert wanted <= set(words.replace(",", " ").split())


def test_flags_win_over_variables_and_those_over_the_file(start):
    values = start("serve -p 14000", folder="here", port="bad", http=" 8080\r\n")
    assert (values["folder"], values["port"], values["http"]) == ("here", 14000, 8080)
    conf = "[server]\nport = 1\nhttp = 2\ns3 = 3\nallow = ::1"
    values = start(
        "serve-conf conf", conf, folder="f", port="4", http=" ", allow="10.0.0.1"
    )
    assert [values[key] for key in ("folder", "port", "http", "s3")] == ["f", 4, 2, 3]
    assert values["allow"] == (ipaddress.ip_network("10.0.0.1"),)


def test_lists_and_switches(start):
    values = start(
        "proxy", backend="a:1, b:2\nc:3", backend_tls="Yes", public_read="a b,c"
    )
    assert values["backends"] == (Address("a", 1), Address("b", 2), Address("c", 3))
    assert (values["backend_tls"], values["public_read"]) == (True, ("a b", "c"))
    conf = "[proxy]\nredirect = on\n[server]\nport = 1"
    values = start("proxy-conf conf", conf, backend="d:4", redirect="0")
    assert (values["backends"], values["redirect"]) == ((Address("d", 4),), False)


def test_a_secret_replaces_its_other_form_from_a_lower_source(start):
    values = start("proxy -b a --backend-token-file conf", backend_token="id:secret")
    assert (values["backend_token"], values["backend_token_file"]) == (None, "conf")
    conf = "[proxy]\nbackends = a\nbackend_token_file = old"
    values = start("proxy-conf conf", conf, backend_token="id:secret")
    assert (values["backend_token"], values["backend_token_file"]) == (
        "id:secret",
        None,
    )


@pytest.mark.parametrize(
    "key",
    [
        "host",
        "allow",
        "auth_key",
        "auth_jwks",
        "auth_audience",
        "access_keys",
        "tls_cert",
        "trust",
        "registry",
        "quorum",
        "backend_tls",
        "etcd",
        "etcd_tls_ca",
    ],
)
def test_an_empty_variable_turns_no_guard_off(start, key):
    assert f"NETFS_PROXY_{key.upper()} is empty" in start("proxy -b a", **{key: " "})


@pytest.mark.parametrize("secret", ["id:hush hush/../@", "/hush" * 40, "'hush'"])
def test_a_bad_value_gets_one_line_without_the_value(start, secret):
    refused = set()
    for option in [proxy.BACKEND, *proxy._OPTIONS]:
        error = start("proxy", **{"backend": "a", option.key: secret})
        if isinstance(error, str):
            assert error.startswith(f"Error: NETFS_PROXY_{option.key.upper()}: ")
            assert error.count("\n") == 1 and "hush" not in error
            refused.add(option.key)
    assert refused > {"backend", "http", "backend_token", "etcd_password_file"}


def test_an_error_about_a_flag_names_the_variable_that_set_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NETFS_SERVE_S3_DOMAIN", "s3.test")
    done = netfs_command("serve", tmp_path, "-h", "127.0.0.1", "-p", 0)
    assert b"needs --s3 (NETFS_SERVE_S3_DOMAIN sets --s3-domain)" in done.stderr


@pytest.mark.parametrize(
    ("typo", "advice"),
    [
        ("NETFS_SERVE_ACCESS_KEY", "NETFS_SERVE_ACCESS_KEYS?"),
        ("NETFS_SERVER_HTTP", "NETFS_SERVE_HTTP?"),
        ("NETFS_HTTP", "NETFS_SERVE_HTTP?"),
        ("Netfs_Serve_Max-File-Size", "NETFS_SERVE_MAX_FILE_SIZE?"),
        ("NETFS_SERVE_WHATEVER", "--help"),
    ],
)
def test_a_typo_is_pointed_out(start, caplog, typo, advice):
    start("serve f", **{typo: "hush"})
    (message,) = caplog.messages
    assert typo in message and advice in message and "hush" not in message


def test_the_variables_of_kubernetes_and_of_clients_are_left_alone(start, caplog):
    url = "tcp://10.0.0.1:14000"
    theirs = {"NETFS_SERVER": "a", "NETFS_TLS": "1", "NETFS_SERVE_HTTP": "1"}
    ends = "PORT", "PORT_80_TCP", "PORT_80_TCP_PORT", "SERVICE_HOST", "SERVICE_PORT_S3"
    for service in "NETFS", "NETFS_PROXY", "NETFS_PROXY_HTTP":
        for name in ends:
            theirs[f"{service}_{name}"] = url if name == "PORT" else "80"
    assert start("proxy -b a", **theirs)["port"] == 14000
    assert not caplog.messages


@pytest.mark.parametrize("encoding", SAVED)
def test_secrets_come_from_files_however_they_were_saved(tmp_path, authority, encoding):
    (path := tmp_path / "url").write_text(" http://127.0.0.1/k?s=1 \r\n\r\n", encoding)
    values = security.with_jwks_url(
        {"auth_jwks": None, "auth_jwks_url_file": str(path)}
    )
    assert values["auth_jwks"] == "http://127.0.0.1/k?s=1"
    if sys.platform == "linux":
        text = authority.key.read_text().replace("\n", " \r\n  ")
        authority.key.write_text(text, encoding)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        load_chain(context, str(authority.cert), str(authority.key))


def test_a_server_logs_in_json(spawn, folder, monkeypatch):
    for name, value in ("FOLDER", folder), ("LOG_FORMAT", "json"), ("HTPP", 1):
        monkeypatch.setenv(f"NETFS_SERVE_{name}", str(value))
    server = spawn("serve")
    assert server.stop(signal.SIGTERM) == 0
    first, *_, last = map(json.loads, server.log.splitlines())
    assert first["level"] == "WARNING" and "NETFS_SERVE_HTTP?" in first["message"]
    assert (last["logger"], last["message"]) == ("netfs.server.signals", "stopped")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("serve f --http x --log-format json", "not a port"),
        ("serve-conf conf", "unknown key"),
        ("serve f -h 127.0.0.1 -p 0 --access-log f/log --log-format json", "outside"),
    ],
)
def test_errors_at_the_start_are_json_too(tmp_path, arguments, message):
    (tmp_path / "conf").write_text("[server]\nlog_format = json\nnonsense = 1")
    done = netfs_command(*arguments.split(), cwd=tmp_path)
    assert done.returncode and message in json.loads(done.stderr)["message"]


def test_tracebacks_and_warnings_are_json_too():
    code = """if True:
        import threading, warnings
        from netfs.cli.config import logs
        logs.use_json()
        logs.set_up(None, 20)
        warnings.warn("two\\nlines")
        (thread := threading.Thread(target=lambda: 1 / 0)).start()
        thread.join()
        type("Bad", (), {"__del__": lambda self: 1 / 0})()
        1 / 0
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    warning, *failures = map(json.loads, done.stderr.splitlines())
    assert "two\nlines" in warning["message"]
    assert ["ZeroDivisionError" in each["traceback"] for each in failures] == [True] * 3
