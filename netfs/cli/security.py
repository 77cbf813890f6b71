"""The options for tokens and TLS, on a server and towards one."""

import re
import urllib.parse
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from netfs.cli.options import Option, guards, parse_path, switch
from netfs.client import credentials
from netfs.client.settings import CREDENTIALS
from netfs.core.names import parse_granted_prefix
from netfs.errors import InvalidArgument
from netfs.util import extras, textfiles
from netfs.util.networks import parse_network

if TYPE_CHECKING:
    from netfs.auth.authenticator import Authenticator
    from netfs.server.tls import Certificate


def _parse_url(text: str) -> str:
    try:
        parts = urllib.parse.urlsplit(text.strip())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return text.strip()
    except ValueError:
        pass
    raise InvalidArgument("that is not an http:// or https:// URL")


def parse_word(text: str) -> str:
    if re.fullmatch(r"\S(.*\S)?", text) and text.isprintable():
        return text
    raise InvalidArgument(f"{text!r} is empty, or has blanks or control characters")


SERVER = guards(
    Option(
        "auth_key",
        "FILE",
        parse_path,
        None,
        "Require tokens, signed for this public key. Repeatable.",
        many=True,
        spaces=True,
        vital=True,
    ),
    Option("auth_jwks", "URL", _parse_url, None, "The same, for a JSON Web Key Set."),
    Option(
        "auth_jwks_url_file",
        "FILE",
        parse_path,
        None,
        "A file with that URL, if it holds a secret.",
    ),
    Option("auth_audience", "NAME", parse_word, None, "Require this 'aud' in tokens."),
    Option(
        "access_keys",
        "FILE",
        parse_path,
        None,
        "Require an access key from this file, or a token. See `netfs access-key`.",
    ),
    Option(
        "public_read",
        "PREFIX",
        parse_granted_prefix,
        None,
        "Let anybody read below this prefix; / is everything. Repeatable.",
        many=True,
        spaces=True,
        vital=True,
    ),
    Option(
        "trust",
        "CIDR",
        parse_network,
        None,
        "Let this network read and write everything without a token. Repeatable.",
        many=True,
    ),
    Option("tls_cert", "FILE", parse_path, None, "Speak only TLS, with this chain."),
    Option("tls_key", "FILE", parse_path, None, "Its key, unless it is in that file."),
)


def towards(whom: str, prefix: str = "") -> list[Option]:
    """Return the options of a client of `whom`."""
    return [
        Option(
            f"{prefix}token",
            "TOKEN",
            credentials.parse_token,
            None,
            f"The token or ID:SECRET for {whom}. Others can see a command line; "
            "prefer a file, or $NETFS_TOKEN.",
        ),
        Option(
            f"{prefix}token_file", "FILE", parse_path, None, "A file with that token."
        ),
        *guards(
            switch(f"{prefix}tls", f"Use TLS with {whom}, trusting the system's CAs."),
            Option(
                f"{prefix}tls_ca",
                "FILE",
                parse_path,
                None,
                "Use TLS, trusting this CA.",
            ),
        ),
    ]


def read_credentials(
    values: Mapping[str, Any], prefix: str = ""
) -> credentials.Credentials:
    found = credentials.gather(*(values[prefix + key] for key in CREDENTIALS))
    found.current_token()  # so that a bad file is reported at once
    return found


def with_jwks_url(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the values, with ``auth_jwks`` read from its file if it has one."""
    if not (path := values.get("auth_jwks_url_file")):
        return values
    if values["auth_jwks"]:
        raise InvalidArgument("give --auth-jwks or --auth-jwks-url-file, not both")
    if "://" in path:
        raise InvalidArgument("--auth-jwks-url-file takes a file, not the URL itself")
    words = textfiles.read(path, "a URL").split()
    try:
        return {**values, "auth_jwks": _parse_url(words[0] if len(words) == 1 else "")}
    except InvalidArgument:
        raise InvalidArgument(
            f"--auth-jwks-url-file {path!r} must hold just an http:// or https:// URL"
        ) from None


def authenticator(values: Mapping[str, Any]) -> "Authenticator | None":
    takes_tokens, public = values["auth_key"] or values["auth_jwks"], []
    for key in "auth_audience", "public_read", "trust":
        fits_keys = key != "auth_audience"
        if values[key] and not (takes_tokens or (fits_keys and values["access_keys"])):
            raise InvalidArgument(
                f"--{key.replace('_', '-')} needs --auth-key or --auth-jwks"
                + ", or --access-keys; without those, everybody may do everything"
                * fits_keys
            )
    if takes_tokens:
        extras.require("auth", "checking tokens")
        from netfs.auth import keys

        public = [key for path in values["auth_key"] for key in keys.read_public(path)]
    elif not values["access_keys"]:
        return None
    from netfs.auth.authenticator import Authenticator

    others = "auth_jwks", "auth_audience", "public_read", "trust", "access_keys"
    return Authenticator(public, *(values[key] for key in others))


def certificate(values: Mapping[str, Any]) -> "Certificate | None":
    from netfs.server.tls import Certificate

    cert, key = values["tls_cert"], values["tls_key"]
    if key and not cert:
        raise InvalidArgument("--tls-key needs --tls-cert")
    return Certificate(cert, key or cert) if cert else None


def describe(values: Mapping[str, Any]) -> str:
    """Say who may do what, for the log."""
    parts = ["TLS is on" if values["tls_cert"] else "TLS is off"]
    takes_tokens = values["auth_key"] or values["auth_jwks"]
    if not (takes_tokens or values["access_keys"]):
        return f"{parts[0]}; no tokens are checked: whoever is admitted has full access"
    parts += ["tokens are checked"] * bool(takes_tokens)
    parts += ["access keys are checked"] * bool(values["access_keys"])
    if prefixes := values["public_read"]:
        listed = (repr(prefix) if prefix else "everything" for prefix in prefixes)
        parts.append(f"anybody may read {', '.join(listed)}")
    if values["trust"]:
        parts.append(f"{', '.join(map(str, values['trust']))} may read and write")
    return "; ".join(parts)
