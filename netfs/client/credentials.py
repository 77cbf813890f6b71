"""How a client proves who it is, and checks who the server is."""

import os
import re
from dataclasses import dataclass, field

from netfs.errors import InvalidArgument
from netfs.util import textfiles, units

#: Room for hundreds of prefixes, and within what HTTP servers take as a header.
MAX_TOKEN = 16 * 1024
#: A JWT, or an access key.
_TOKEN = re.compile(r"[\w-]+\.[\w-]+\.[\w-]*|[\w.@+=-]+:[!-~]+", re.ASCII)


@dataclass(frozen=True)
class Credentials:
    """A client's token and its TLS settings."""

    token: str | None = field(default=None, repr=False)
    #: Read for each new socket, so that the token can be renewed.
    token_file: str | None = None
    tls: bool = False
    tls_ca: str | None = None

    def current_token(self) -> str | None:
        if self.token_file is None:
            return self.token
        text = textfiles.read(self.token_file, "a token")
        try:
            return parse_token(text)
        except InvalidArgument as error:
            raise InvalidArgument(f"{self.token_file!r}: {error}") from None


NONE = Credentials()


def parse_token(value: object) -> str:
    """Check a token's form. No message repeats the value, which may be a secret."""
    text = value.decode("latin-1") if isinstance(value, bytes) else value
    if not (isinstance(text, str) and _TOKEN.fullmatch(text.strip())):
        raise InvalidArgument(
            "that is not a token such as `netfs token` prints, nor ID:SECRET"
        )
    if len(text.strip()) > MAX_TOKEN:
        raise InvalidArgument(f"the token is over {MAX_TOKEN} bytes long")
    return text.strip()


def gather(
    token: str | None = None,
    token_file: str | None = None,
    tls: bool | None = None,
    tls_ca: str | None = None,
) -> Credentials:
    """Build credentials, taking what is not given from the environment."""
    if token and token_file:
        raise InvalidArgument("give a token or a token file, not both")
    if token_file and _is_no_file(token_file):
        raise InvalidArgument("a token was given instead of the name of its file")
    if not (token or token_file) and (text := _variable("NETFS_TOKEN")):
        try:
            token = parse_token(text)
        except InvalidArgument as error:
            raise InvalidArgument(f"NETFS_TOKEN: {error}") from None
    if tls is None and not tls_ca and (text := _variable("NETFS_TLS")):
        try:
            tls = units.parse_switch(text)
        except InvalidArgument as error:
            raise InvalidArgument(f"NETFS_TLS: {error}") from None
    if tls is not False:
        tls_ca = tls_ca or _variable("NETFS_TLS_CA")
    elif tls_ca:
        raise InvalidArgument("a CA is given, but TLS is turned off")
    return Credentials(token, token_file, bool(tls or tls_ca), tls_ca)


def _variable(name: str) -> str | None:
    return os.environ.get(name, "").strip() or None


def _is_no_file(text: str) -> bool:
    """Whether a path is really a secret, which an error must not repeat."""
    is_key = ":" in text and bool(_TOKEN.fullmatch(text)) and not os.path.exists(text)
    return is_key or os.path.basename(text).startswith("eyJ")
