"""Tokens, TLS and HTTP, set up as an operator would."""

import os
import sys
import time

import pytest
import trio
from click.testing import CliRunner

from netfs.cli.main import main
from netfs.client.credentials import Credentials
from netfs.net.address import parse_address
from netfs.stores.replicated.store import open_replicated_store
from support.data import eventually
from support.security import Authority
from support.servers import Endpoint
from support.stores import commit
from support.web import ASSETS, metrics


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("netfs.cli.config.logs.set_up", lambda *arguments: None)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    return lambda *words, **how: CliRunner().invoke(main, list(map(str, words)), **how)


def test_a_proxy_and_its_backend_from_one_config_file(
    run, spawn, closing, authority, web, tmp_path
):
    assert run("keygen").exit_code == 0
    assert os.stat("private.pem").st_mode & 0o077 == 0
    own = run("token", "proxy", "--admin", "--read", "/", "--write", "/").stdout
    user = run("token", "web", "--read", "a b", "--write", "a b/", "--admin").stdout
    (tmp_path / "proxy.token").write_text(own)
    back, front, http = (closing(Endpoint()) for _ in range(3))
    (tmp_path / "netfs.ini").write_text(
        f"""
        [DEFAULT]
        host = 127.0.0.1
        auth_key = ${{here}}/public.pem
        tls_cert = {authority.cert}
        tls-key = {authority.key}
        [server]
        folder = data
        port = {back.port}
        [proxy]
        port = {front.port}
        http = {http.port}
        public_read = a b/open, static
        backend_token_file = proxy.token
        backend_tls_ca = {authority.pem}
        """
    )
    backend = spawn("serve-conf", "netfs.ini", where=False)
    proxy = spawn("proxy-conf", "netfs.ini", where=False)
    proxy.http = http
    client, anybody = (web(proxy, t, ca=authority.pem) for t in (user.strip(), None))
    eventually(lambda: anybody.get("/healthz").status_code == 200)

    env = {"NETFS_SERVER": front.address, "NETFS_TLS_CA": str(authority.pem)}
    refused = run("upload", "a b/open/x", "-", input="x", env=env)
    assert refused.exit_code == 1 and "needs a token" in refused.stderr
    env["NETFS_TOKEN"] = user
    assert run("upload", "a b/open/x", "-", input="x", env=env).exit_code == 0
    assert anybody.get(f"{ASSETS}/a b/open/x").text == "x"
    found = metrics(client)
    assert found["netfs_backend_up", back.address] == 1
    assert found["netfs_backend_behind", back.address] == 0
    assert found["netfs_backend_free_bytes", back.address] > 0

    backend.stop()
    eventually(lambda: anybody.get("/healthz").status_code == 503)
    assert client.get(f"{ASSETS}/a b/open/x").status_code == 503
    assert metrics(client)["netfs_backend_up", back.address] == 0
    assert "anybody may read 'a b/open', 'static'" in proxy.log
    assert "eyJ" not in proxy.log + backend.log


def test_a_proxy_says_why_it_cannot_use_a_backend(
    start_server, spawn, issuer, authority, tmp_path
):
    checking = start_server(
        authenticator=issuer.authenticator(), certificate=authority.certificate()
    )
    certificate = Authority(tmp_path, "other").certificate()
    foreign = start_server(tmp_path / "foreign", certificate=certificate)
    plain = start_server(tmp_path / "plain")
    proxy = spawn(
        *("proxy", *(f"-b{each.address}" for each in (checking, foreign, plain))),
        *("--backend-tls-ca", authority.pem),
        env=os.environ | {"NETFS_TOKEN": issuer.token(read=[""], write=[""])},
    )
    for why in "may not act as a proxy", "is not trusted", "does not speak TLS":
        eventually(lambda why=why: why in proxy.log)


def test_a_proxy_takes_up_a_renewed_token_without_a_gap(
    start_server, issuer, tmp_path, monkeypatch
):
    backend, file = (
        start_server(authenticator=issuer.authenticator()),
        tmp_path / "token",
    )
    file.write_text(issuer.full(600))
    now = time.time

    async def watch():
        async with open_replicated_store(
            [parse_address(backend.address)],
            *(1, 60),
            credentials=Credentials(token_file=str(file)),
        ) as proxy:
            fleet = proxy.backend_set
            await fleet.enough()
            file.write_text(issuer.full(6000))
            for seconds in 400, 700:
                monkeypatch.setattr(time, "time", lambda by=seconds: now() + by)
                goal = sum(fleet.checks.values()) + 2
                await fleet.until(lambda goal=goal: sum(fleet.checks.values()) >= goal)
                await commit(proxy, {"a": b"x"})
            return fleet.backends[0].last_error

    assert trio.run(watch) is None


def test_a_subject_alone_is_enough_for_an_uploader(run, spawn, tmp_path):
    run("keygen")
    server = spawn("serve", "data", "--registry", "reg", "--auth-key", "public.pem")
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_text("a")

    def as_(token, line):
        made = run("token", *token.split()).stdout
        return run(*line.split(), "-p", server.port, env={"NETFS_TOKEN": made})

    assert as_("boss --admin", "registry publish in p/x --uploader ci").exit_code == 0
    (tmp_path / "in/b").write_text("b")
    assert as_("ci", "registry publish in p/x").stdout == "p/x/2\n"
    assert "may not" in as_("ci", "stat reg/p/x/2/b").stderr
    assert as_("boss --admin", "registry delete p").exit_code == 0


MISTAKES = {
    "serve d --auth-key absent.pem": "cannot read 'absent.pem'",
    "serve d --auth-key private.pem": "is a private key",
    "serve d --auth-key ca.pem": "is not a public key for ES256",
    "serve d --auth-jwks keys.json": "not an http",
    "serve d --public-read a": "needs --auth-key",
    "serve d --trust 10.0.0.0/8": "needs --auth-key",
    "serve d --tls-key ca-key.pem": "needs --tls-cert",
    "serve d --tls-cert ca-cert.pem": "holds no private key",
    "serve d --tls-cert ca-key.pem --tls-key ca-cert.pem": "holds no certificate",
    "serve d --tls-cert ca-cert.pem --tls-key private.pem": "is not the key of",
    "proxy -b 127.0.0.1:1 --backend-token-file ca.pem": "not a token",
    "keygen new.pem public.pem": "never overwritten",
    "token a --key absent.pem": "make one with `netfs keygen`",
    "token a --admin --key public.pem": "is not a private key",
    "token a --read ../b": "invalid name",
    "ls --tls-ca public.pem": "holds no certificate",
    "serve-conf empty.ini": "auth_key: it is empty",
    "serve d --auth-key eyJhbGciOiJF.secret.secret": "cannot read '(a token)'",
    "ls --token secret": "not a token",
}


def test_mistakes_get_one_line(run, authority):
    run("keygen")
    with open("empty.ini", "w") as file:
        file.write("[server]\nfolder = d\nhost = 127.0.0.1\nport = 0\nauth_key =\n")
    for command, why in MISTAKES.items():
        done = run(*command.split())
        assert done.exit_code and why in done.stderr, command
        assert done.stderr.count("\n") == 1 and "secret" not in done.stderr
    assert not os.path.exists("d") and not os.path.exists("new.pem")


@pytest.mark.parametrize(
    ("command", "module", "extra"),
    [
        ("keygen", "jwt", "auth"),
        ("serve d --auth-key k", "cryptography", "auth"),
        ("serve d --http 0", "httptools", "http"),
    ],
)
def test_a_missing_extra_is_named(run, monkeypatch, command, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"install netfs[{extra}]" in run(*command.split()).stderr
