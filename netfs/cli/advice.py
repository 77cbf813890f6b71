"""What to do about an error. The library's messages know nothing of commands."""

import re

from netfs.errors import reason

#: By wording, because an error from a server has only a broad code and its message.
_ADVICE = {
    r"cannot connect to .*: Connection refused$": (
        "start a server there with `netfs serve`, or correct the address"
    ),
    r"cannot connect to \S+ in \S+ s$": "check the address, and any firewall between",
    r"another netfs server is already serving": "stop it, or serve another folder",
    r"the server needs a token": "set $NETFS_TOKEN, or give --token-file",
    r"the token (may not|has expired)": "get another; see `netfs token --help`",
}


def advised(message: str, error: BaseException) -> str:
    """Add the next step to the `message` of `error`, if one is known."""
    for pattern, advice in _ADVICE.items():
        if re.match(pattern, message):
            return f"{message}; {advice}"
    cause = (
        error if isinstance(error, OSError) else error.__cause__ or error.__context__
    )
    if isinstance(cause, PermissionError) and message.endswith(reason(cause)):
        return f"{message}; change the permissions, or run as a user who has them"
    return message
