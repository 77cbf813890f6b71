"""What to do about each problem that a status lists.

Problems are matched by their wording, since a backend sends only sentences. Commands
are in backquotes.
"""

import re
from collections.abc import Collection

from netfs.auth.guard import QUOTED

_CHECK = (
    "Stop the server, and run `netfs check FOLDER`. Then restore a backup, or run "
    "`netfs check --rebuild FOLDER`."
)
_WAIT = "Nothing: repair is at work. Stop no other backend until it is done."
_UNREACHABLE = (
    "Check that it runs, and the network and any firewall between. It catches up by "
    "itself once it answers."
)
UNKNOWN = "The server's log has the details. If it lasts, restart the server."

#: Why a backend is down, where the reason is not one of its own problems.
_DOWN = {
    "Connection refused": (
        "Start it with `netfs serve`, or correct its address. It then catches up by "
        "itself."
    ),
    "refuses the proxy": (
        "Put the proxy on its `--allow` list, and give the proxy a "
        "`--backend-token-file` with admin, read and write on everything."
    ),
    "TLS|certificate": "Make `--backend-tls-ca` fit the backend's `--tls-cert`.",
    "too old|makes no sense": "Upgrade it to the proxy's release of netfs.",
    "must serve a plain folder": "Run it as `netfs serve`, without `--registry`.",
    "no longer on the disk": (
        "Mount its disk. To fill it where it now is, create `.netfs/refill` in its "
        "folder."
    ),
    "another store": "Check that it serves the right folder. The proxy tries again.",
    "^cannot connect": _UNREACHABLE,
}

#: The first that fits counts, so causes come before the failures that quote them.
_CURES = {
    # Access
    "last good access keys": (
        "Correct the `--access-keys` file. It is read again within two seconds."
    ),
    "cannot fetch the keys": "Check the `--auth-jwks` URL, and the way to it.",
    # A proxy
    "up and vote": (
        "Bring back the backends that are down. Requests fail until there is a quorum."
    ),
    "^is stopping$": "Start it again once it has stopped.",
    "no vote .* back first": "Start the backends that it needs; it is then filled.",
    "no vote|is catching up$": _WAIT,
    "another proxy has": (
        "Give all proxies the same backends and `--quorum`, and restart them one by "
        "one."
    ),
    "may still be torn": "Upgrade the remaining backends and proxies, one at a time.",
    "in doubt, and holds": "Bring all the backends up. The proxy then resolves it.",
    "in doubt until a proxy": "Start a proxy that reaches a majority of the backends.",
    # A cluster
    "etcd is full": (
        "Run `etcdctl compact` and `etcdctl defrag`, or raise etcd's "
        "`--quota-backend-bytes`. Then run `etcdctl alarm disarm`."
    ),
    "no proxy is the keeper": "Wait for `--etcd-lease`. If it lasts, check etcd.",
    "keeper is checking": "Nothing: this ends when it has been through the catalog.",
    "have no sound copy": (
        "Bring back the backends that are down. Failing that, `netfs scrub` lists the "
        "files: upload them again, or `netfs rm` them."
    ),
    "files lack a copy": (
        "The keeper copies them once a backend is up and has room. If none is, run "
        "`netfs cluster add HOST:PORT`."
    ),
    "was not checked|lack a snapshot": (
        "See that the backends are up and have room. The keeper tries again."
    ),
    "backends take files|has no backends|too few backends": (
        "Bring back the backends that are down, or run `netfs cluster add HOST:PORT`."
    ),
    "catalog does not know": (
        "If a rebuild went without this backend, run `netfs cluster rebuild` with it. "
        "Otherwise move those files out of its folder."
    ),
    "being rebuilt": (
        "Wait for `netfs cluster rebuild`. If it was interrupted, run it again."
    ),
    "cluster rebuild|other data under": (
        "Check `--etcd` and `--etcd-prefix`. If the catalog is lost, try "
        "`netfs cluster rebuild --dry-run`."
    ),
    "upgrade netfs": "Install the newest release of netfs here.",
    "etcd.* (user|token|password)|--etcd-user": (
        "Check `--etcd-user`, its password, and its rights below `--etcd-prefix`."
    ),
    "etcd": (
        "Check `--etcd`, and run `etcdctl endpoint health`. Service resumes by itself "
        "once most of etcd's members answer."
    ),
    # A folder
    "file descriptors|Too many open files": (
        "Raise `ulimit -n`, or systemd's `LimitNOFILE`, and restart the server."
    ),
    "out of inodes": "Delete files on that disk. Writes resume by themselves.",
    "quota": "Raise the quota, or delete files. Writes resume by themselves.",
    "disk is full|No space left|not enough space": (
        "Free some space, as with `netfs gc` and `netfs rm`, or enlarge the disk. "
        "Writes resume by themselves."
    ),
    "[Rr]ead-only": "Look for disk errors in `dmesg`, and mount the disk for writing.",
    "may not write files over": "Lift `ulimit -f`, and restart the server.",
    "catalog .* is gone": f"Put the catalog back. Otherwise: {_CHECK}",
    "catalog is damaged|netfs check": _CHECK,
    "under the server$": (
        "The server recovers by itself. Keep other programs out of `.netfs`."
    ),
    "another netfs server": "Stop the other server, or serve another folder.",
    "Permission denied|not permitted": (
        "Change the permissions, or the user that netfs runs as."
    ),
    "writes are off": (
        "Check the disk and the log. The server recovers by itself once the disk has "
        "worked for three seconds."
    ),
    "not in place": (
        "Remove what is in its way in the served folder. The server serves it "
        "meanwhile, and tries again each second."
    ),
    "is (missing|corrupt)$": "Put the file back, upload it again, or `netfs rm` it.",
    "^damaged, so": "Make a new backup in an empty folder.",
    "no backup into|not be backed up": (
        "Mend any damaged files on the original server, and run `netfs backup` again."
    ),
    "making progress|makes no progress": (
        "The disk hangs. Look at `dmesg` and at its load."
    ),
    "(commits|checkpoints) fail|cannot be written|^cannot (look|read|write|open|serve)"
    "|Input/output": "Check the disk and the served folder. The server keeps trying.",
    "server is not ready": "Wait a moment. If it lasts, read the server's log.",
}
_COPY = "Run `netfs scrub` through the proxy, which replaces it from a good copy."


def cure(problem: str, backends: Collection[str] = ()) -> str:
    """Return the next step. `backends` are the addresses that the status lists."""
    text = QUOTED.sub("''", problem)  # a file's name must not choose the cure
    first, _, rest = text.partition(" ")
    if first in backends:
        if rest.startswith("is down: "):
            why = rest.removeprefix("is down: ")
            return _find(_DOWN, why) or _find(_CURES, why) or _UNREACHABLE
        text = rest  # nor must a host's
    elif (backend := first.removesuffix(":")) in backends:
        if rest.endswith(("is missing", "is corrupt")):
            return _COPY
        return f"On {backend}: {cure(rest)}"
    return _find(_CURES, text) or UNKNOWN


def _find(cures: dict[str, str], text: str) -> str | None:
    return next((cures[words] for words in cures if re.search(words, text)), None)
