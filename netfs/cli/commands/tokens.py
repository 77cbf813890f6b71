"""``keygen`` and ``token``."""

import contextlib
import os

import click

from netfs.cli import output
from netfs.cli.options import Option, Parsed, flags, parse_path
from netfs.cli.security import parse_word
from netfs.client.credentials import parse_token
from netfs.core.names import normalise_prefix
from netfs.errors import InvalidArgument
from netfs.util import extras, units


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
    return Option(key, "PREFIX", normalise_prefix, None, text, many=True)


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
@click.option(
    "--admin",
    is_flag=True,
    help="Allow status, scrub, metrics, gc, and administering the registry, which "
    "includes deleting projects.",
)
def token(
    subject: str,
    key: str,
    read: tuple[str, ...],
    write: tuple[str, ...],
    expires: float,
    audience: str | None,
    admin: bool,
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
    made = tokens.issue(signer, subject, read, write, admin, expires, audience)
    print(parse_token(made))
