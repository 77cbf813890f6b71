"""Adds the next step to an error's message, which knows nothing of commands."""

import re

#: Matched by wording: an error from a server has only a broad code and its message.
_ADVICE = {
    r"cannot connect to .*: Connection refused$": (
        "start a server there with `netfs serve`, or correct the address"
    ),
    r"cannot connect to \S+ in \S+ s$": "check the address, and any firewall between",
    r"another netfs server is already serving": "stop it, or serve another folder",
    r"the server needs a token": "set $NETFS_TOKEN, or give --token-file",
    r"the token (may not|has expired)": "get another; see `netfs token --help`",
    r"the access key may not": "change its section in the server's --access-keys",
    r".*Permission denied$": "change the permissions, or the user that netfs runs as",
}


def advised(message: str) -> str:
    """Add the next step to an error's message, if one is known."""
    for pattern, advice in _ADVICE.items():
        if re.match(pattern, message):
            return f"{message}; {advice}"
    return message
