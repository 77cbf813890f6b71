"""``keygen``, ``token``, ``access-key`` and ``url``."""

import contextlib
import fcntl
import os
import secrets
from typing import Any

import click

from netfs.auth import urls
from netfs.cli import output, security
from netfs.cli.connecting import NAME
from netfs.cli.options import Option, Parsed, flags, parse_path
from netfs.cli.security import parse_word
from netfs.client.credentials import gather, parse_token
from netfs.core.names import parse_granted_prefix
from netfs.errors import InvalidArgument
from netfs.util import extras, textfiles, units


@click.command()
@click.argument("private", type=Parsed(parse_path), default="private.pem")
@click.argument("public", type=Parsed(parse_path), default="public.pem")
def keygen(private: str, public: str) -> None:
    """Make a key pair for tokens, by default as private.pem and public.pem.

    PRIVATE signs tokens. Servers need only PUBLIC.
    """
    extras.require("auth", "keygen")
    from netfs.auth import keys

    files = zip((private, public), (0o600, 0o666), keys.generate(), strict=True)
    with contextlib.ExitStack() as undo:
        for path, mode, pem in files:
            try:
                fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            except FileExistsError:
                raise InvalidArgument(
                    f"{path!r} exists, and a key is never overwritten; give other names"
                ) from None
            undo.callback(os.unlink, path)
            with open(fd, "wb") as file:
                file.write(pem)
        undo.pop_all()
    output.say(f"wrote {private} (keep it secret) and {public} (for --auth-key)")


def _prefixes(key: str) -> Option:
    text = f"Let it {key} below this prefix; / is everything. Repeatable."
    return Option(key, "PREFIX", parse_granted_prefix, None, text, many=True)


_ADMIN = click.option(
    "--admin",
    is_flag=True,
    help="Allow status, scrub, metrics, gc, and administering the registry, which "
    "includes deleting projects.",
)
_MONITOR = click.option("--monitor", is_flag=True, help="Allow status and metrics.")


@click.command()
@click.argument("subject", type=Parsed(parse_word))
@flags(
    [
        Option("key", "FILE", parse_path, "private.pem", "The private key."),
        _prefixes("read"),
        _prefixes("write"),
        Option("expires", "TIME", units.parse_timeout, "1d", "How long it is valid."),
        Option("audience", "NAME", parse_word, None, "The servers' --auth-audience."),
    ]
)
@_ADMIN
@_MONITOR
def token(
    subject: str,
    key: str,
    read: tuple[str, ...],
    write: tuple[str, ...],
    expires: float,
    audience: str | None,
    admin: bool,
    monitor: bool,
) -> None:
    """Print a token for SUBJECT, the name of a person or a service.

    Without --read, --write and --admin, it only says who is calling, which is enough
    for a registry's uploader.

    --admin --read / also allows the change feed. A proxy's token needs --admin --read /
    --write /, which also allows changing a cluster's backends.
    """
    extras.require("auth", "making a token")
    from netfs.auth import keys, tokens

    try:
        signer = keys.read_private(key)
    except InvalidArgument as error:
        if not isinstance(error.__context__, FileNotFoundError):
            raise
        raise InvalidArgument(
            f"{error}; give --key, or make one with `netfs keygen`"
        ) from None
    made = tokens.issue(signer, subject, read, write, admin, expires, audience, monitor)
    print(parse_token(made))


@click.command("access-key")
@click.argument("file", type=Parsed(parse_path))
@click.argument("subject", type=Parsed(parse_word))
@flags([_prefixes("read"), _prefixes("write")])
@_ADMIN
@_MONITOR
def access_key(file: str, subject: str, **rights: Any) -> None:
    """Add a new access key for SUBJECT to FILE, and print it as ID:SECRET.

    FILE is for --access-keys, and is created if it is missing.
    """
    from netfs.auth import access_keys

    key_id, secret = f"NK{secrets.token_hex(9).upper()}", secrets.token_hex(20)
    section = access_keys.dump(access_keys.AccessKey(key_id, secret, subject, **rights))
    with open(file, "a+b", opener=lambda path, how: os.open(path, how, 0o600)) as keys:
        fcntl.flock(keys, fcntl.LOCK_EX)
        keys.seek(0)
        raw = keys.read(textfiles.MAX_BYTES)
        text = textfiles.decode(raw, repr(file))
        access_keys.parse(text, file)
        section = f"\n{section}" if text else section
        added = section.replace("\n", "\r\n" if "\r\n" in text else "\n")
        data = added.encode(textfiles.encoding_of(raw))
        if len(raw) + len(data) > textfiles.MAX_BYTES:
            raise InvalidArgument(f"{file!r} has no room for another key")
        keys.write(data)
        keys.flush()
        os.fsync(keys.fileno())
    print(f"{key_id}:{secret}")


@click.command()
@click.argument("name", type=NAME)
@click.option(
    "--base", metavar="URL", required=True, help="Where callers reach --http."
)
@flags(
    [
        *security.towards("signing")[:2],
        Option("method", "METHOD", str, "GET", "GET, HEAD, PUT or DELETE."),
        Option("expires", "TIME", units.parse_timeout, "10m", "How long it is valid."),
        Option("filename", "NAME", str, None, "Save a download under this name."),
        Option("content_type", "TYPE", str, None, "An upload must have this type."),
        Option("max_size", "SIZE", units.parse_size, None, "The largest upload."),
    ]
)
def url(name: bytes, token: str | None, token_file: str | None, **how: Any) -> None:
    """Print a URL that allows one method on NAME, signed with an access key."""
    print(urls.signed_url(gather(token, token_file).current_token(), name, **how))
