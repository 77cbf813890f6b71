import base64
import http.server
import json
import threading
import time

import jwt
import pytest
import trio

import netfs
from netfs import errors
from netfs.auth import jwks
from netfs.auth.authenticator import Authenticator
from support.security import Issuer


def forged(token, part, value):
    parts = token.split(".")
    parts[part] = (
        base64.urlsafe_b64encode(json.dumps(value).encode()).decode().strip("=")
    )
    return ".".join(parts)


@pytest.mark.parametrize(
    ("claims", "why"),
    [
        ({"exp": None}, "lacks the claim 'exp'"),
        ({"exp": 5}, "has expired"),
        ({"exp": "99999999999"}, "malformed"),
        ({"exp": float("inf")}, "malformed"),
        ({"exp": float("nan")}, "malformed"),
        ({"exp": 10**400}, "malformed"),
        ({"exp": []}, "malformed"),
        ({"nbf": 2**40}, "not valid yet"),
        ({"sub": 7}, "malformed"),
        ({"aud": "another service"}, "--auth-audience"),
        ({"read": "a"}, "'read' is not a list"),
        ({"write": ["../a"]}, "'write' is not a list"),
        ({"write": [None]}, "'write' is not a list"),
        ({"admin": "false"}, "'admin' is not true or false"),
    ],
)
async def test_bad_claims_are_refused_by_name(issuer, claims, why):
    with pytest.raises(errors.AccessDenied, match=why):
        await issuer.authenticator().with_token(issuer.token(**claims))


async def test_only_es256_by_a_known_key_counts(issuer, tmp_path):
    claims = {"exp": time.time() + 60, "admin": True}
    good = issuer.token()
    for token, why in [
        (Issuer(tmp_path, "other").token(), "not signed by a key"),
        (forged(good, 1, claims), "not signed by a key"),
        (good.rpartition(".")[0] + ".", "not signed by a key"),
        (jwt.encode(claims, None, "none"), "ES256"),
        (jwt.encode(claims, "s" * 32, "HS256"), "ES256"),
        (forged(good, 0, []), "not a JWT"),
        ("", "not a JWT"),
        ("é.\ud800.x", "not a JWT"),
    ]:
        with pytest.raises(errors.AccessDenied, match=why):
            await issuer.authenticator().with_token(token)


async def test_any_of_several_keys_and_the_audience(issuer, tmp_path):
    keys = [Issuer(tmp_path, "other").key.public_key(), issuer.key.public_key()]
    authenticator = Authenticator(keys, audience="files", public_read=["static"])
    grant = await authenticator.with_token(
        issuer.token(aud="files", read=["a/"], iat=2**40)
    )
    assert grant.subject == "test"
    assert grant.read.within("") == ["a", "static"]
    with pytest.raises(errors.AccessDenied, match="'aud'"):
        await authenticator.with_token(issuer.token())


@pytest.fixture
def provider():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.fetches += 1
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(json.dumps(server.body).encode())

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.fetches = 200, 0
        server.url = f"http://127.0.0.1:{server.server_port}/keys?secret=hush"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


async def until(condition):
    while not condition():
        await trio.sleep(0.005)


async def test_a_new_key_is_fetched_and_an_old_one_withdrawn(
    issuer, provider, nursery, tmp_path, monkeypatch
):
    monkeypatch.setattr(jwks, "MIN_GAP", 0)
    provider.body = {"keys": [{"kty": "RSA"}, None, issuer.jwk()]}
    authenticator = Authenticator([], provider.url)
    nursery.start_soon(authenticator.run)
    grant = await authenticator.with_token(issuer.token())
    grant.require_valid()
    successor = Issuer(tmp_path, "successor")
    provider.body = {"keys": [successor.jwk()]}
    await authenticator.with_token(successor.token())
    with pytest.raises(errors.AccessDenied, match="withdrawn"):
        grant.require_valid()
    with pytest.raises(errors.AccessDenied, match="not signed by a key"):
        await authenticator.with_token(issuer.token())


@pytest.mark.parametrize(
    ("status", "body"),
    [(500, ""), (302, ""), (200, "<html>"), (200, {"keys": []}), (200, "x" * 2**21)],
    ids=range(5),
)
async def test_the_last_good_keys_survive_an_outage(
    issuer, provider, nursery, monkeypatch, caplog, status, body
):
    monkeypatch.setattr(jwks, "REFRESH", 0.01)
    monkeypatch.setattr(jwks, "RETRY", 0.01)
    good = provider.body = {"keys": [issuer.jwk()]}
    authenticator = Authenticator([], provider.url)
    nursery.start_soon(authenticator.run)
    await until(lambda: authenticator.ready)
    provider.status, provider.body = status, body
    await until(lambda: authenticator.problems)
    (await authenticator.with_token(issuer.token())).require_valid()
    assert "hush" not in caplog.text + authenticator.problems[0]
    provider.status, provider.body = 200, good
    await until(lambda: not authenticator.problems)


async def test_unknown_keys_cannot_flood_the_provider(
    issuer, provider, nursery, tmp_path, monkeypatch
):
    monkeypatch.setattr(jwks, "MIN_GAP", 3600)
    provider.body = {"keys": [issuer.jwk()]}
    authenticator, unknown = (
        Authenticator([], provider.url),
        Issuer(tmp_path, "unknown"),
    )
    nursery.start_soon(authenticator.run)
    for _ in range(10):
        with pytest.raises(errors.AccessDenied):
            await authenticator.with_token(unknown.token())
    assert provider.fetches == 1


async def test_without_any_key_the_server_is_unavailable(issuer, nobody, nursery):
    authenticator = Authenticator([], f"http://{nobody.address}/keys")
    nursery.start_soon(authenticator.run)
    with pytest.raises(errors.Unreachable, match="not yet got its keys"):
        await authenticator.with_token(issuer.token())
    assert not authenticator.ready


async def test_an_issuers_clock_may_be_a_little_ahead(issuer):
    check = issuer.authenticator().with_token
    assert (await check(issuer.token(nbf=time.time() + 30, monitor=True))).monitor
    with pytest.raises(netfs.AccessDenied, match="not valid yet"):
        await check(issuer.token(nbf=time.time() + 3600))


@pytest.mark.parametrize("scheme", ["socks5", "bogus", "http"])
async def test_a_proxy_variable_is_at_worst_a_failed_fetch(
    nobody, nursery, monkeypatch, scheme
):
    monkeypatch.setenv("ALL_PROXY", f"{scheme}://{nobody.address}")
    authenticator = Authenticator([], f"http://{nobody.address}/keys")
    nursery.start_soon(authenticator.run)
    while not authenticator.problems:
        await trio.sleep(0.01)
    assert "cannot fetch" in authenticator.problems[0]
