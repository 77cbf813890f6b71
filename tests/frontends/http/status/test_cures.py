"""Each problem that a status can list has a cure, and the right one."""

import pytest

from netfs.frontends.http.status.cures import UNKNOWN, cure
from netfs.server.server import _NO_DESCRIPTORS
from netfs.stores.cluster.catalog.identity import REBUILD
from netfs.stores.cluster.etcd import errors as etcd
from netfs.stores.folder.backup_marker import LEFT_OUT
from netfs.stores.folder.catalog.damage import ADVICE
from netfs.stores.folder.health.watch import _EXPLAINED
from netfs.stores.folder.replication.accepted import IN_DOUBT

OF_A_SERVER = {
    _NO_DESCRIPTORS: "ulimit -n",
    IN_DOUBT: "Start a proxy",
    LEFT_OUT: "netfs backup",
    "no backup into this folder has finished": "netfs backup",
    "damaged, so `backup` and `restore` refuse the folder": "new backup",
    "the disk has stopped making progress": "dmesg",
    "the server is not ready": "Wait",
    "the last good access keys are still in use: Permission denied": "--access-keys",
    "cannot fetch the keys at https://etcd/: Connection refused": "--auth-jwks",
    "the disk is full, so uploads are refused": "Free some space",
    "the disk is out of inodes, so uploads are refused": "Delete files",
    "the disk quota is used up, so uploads are refused": "Raise the quota",
    "the disk is read-only, so uploads are refused": "mount",
    "the disk cannot be written (Input/output error), so uploads are refused": "disk",
    "cannot look at the folder (Stale file handle)": "Check the disk",
    "the process may not write files over 9 bytes": "ulimit -f",
    f"the catalog '.netfs/c' is gone; put it back, or {ADVICE}": "Put the catalog",
    "the catalog is damaged: a row fails its checksum": "netfs check",
    "'.netfs/lock' was removed under the server": "recovers",
    "writes are off until the folder is recovered, because a sync failed": "recovers",
    "commits fail: no": "Check the disk",
    "checkpoints fail: No space left on device": "Free some space",
    "cannot read 'a': Permission denied": "permissions",
    "cannot store 'a': Input/output error": "Check the disk",
    "cannot open '/a': the disk is full": "Free some space",
    "another netfs server is already serving '/a'": "Stop the other",
    "'a' is committed but not in place: Is a directory": "in its way",
    "'a' is missing": "upload it again",
    "'etcd is full' is corrupt": "upload it again",
}
OF_A_PROXY = {
    "1 backends are up and vote, for a quorum of 2": "Bring back",
    "b:1 is down: cannot connect to b:1: Connection refused": "netfs serve",
    "b:1 is down: no answer yet": "firewall",
    "etcd:1 is down: cannot connect to etcd:1 in 5 s": "firewall",
    "b:1 is down: it refuses the proxy: the token has expired": "--backend-token-file",
    "b:1 is down: the server requires TLS": "--backend-tls-ca",
    "b:1 is down: it runs score.netfs, which is too old; upgrade it": "Upgrade",
    "b:1 is down: it is a proxy, and a backend must serve a plain folder": "--registry",
    "b:1 is down: its folder is new, and no longer on the disk at '/m'; mount that, or "
    "create '/m/.netfs/refill' to have it filled where it is": "Mount",
    "b:1 is down: it now serves another store": "right folder",
    "b:1 is down: its disk makes no progress": "dmesg",
    "b:1 is down: the catalog is damaged: x": "netfs check",
    "b:1: 'a' is corrupt": "netfs scrub",
    "b:1: the disk is full, so uploads are refused": "On b:1: Free some space",
    "b:1 is stopping": "Start it again",
    "b:1 is catching up": "repair is at work",
    "b:1 is new or has gone back, and has no vote until it is level": "repair is at",
    "b:1 has no vote until it is level; it needs c:1 back first": "Start the backends",
    "another proxy has other backends than this one": "same backends",
    "another proxy has a quorum of 1, and this one of 2": "--quorum",
    "a commit of unknown outcome may still be torn, because x": "Upgrade",
    "the commit 1 is in doubt, and holds its names: x": "Bring all",
}
OF_A_CLUSTER = {
    etcd.FULL: "alarm disarm",
    f"etcd is unavailable (e: {etcd.NO_GATEWAY})": "endpoint health",
    "etcd has not answered yet": "endpoint health",
    "etcd refuses the user or the password": "--etcd-user",
    f"etcd no longer holds the catalog of cluster 1; {REBUILD}": "--dry-run",
    "the catalog is being rebuilt; run `netfs cluster rebuild` again": "Wait",
    "the catalog in etcd has format 9; upgrade netfs": "newest release",
    "no proxy is the keeper yet": "--etcd-lease",
    "the keeper is checking the copies": "Nothing",
    "1 backends take files, for 2 copies": "cluster add",
    "2 files have no sound copy on a backend that is up, such as 'a'": "netfs scrub",
    "2 files lack a copy; too few backends": "The keeper copies",
    "b:1 was not checked: x": "tries again",
    "the backends lack a snapshot of the catalog: x": "tries again",
    "b:1 has 2 files that the catalog does not know, such as 'a'": "rebuild",
}


def test_each_problem_has_its_cure():
    problems = OF_A_SERVER | OF_A_PROXY | OF_A_CLUSTER
    cures = {problem: cure(problem, ["b:1", "etcd:1"]) for problem in problems}
    assert {p: found for p, found in cures.items() if problems[p] not in found} == {}


@pytest.mark.parametrize("problems", [_EXPLAINED.values(), [etcd._TOO_LARGE]])
def test_what_the_stores_explain_has_a_cure(problems):
    assert UNKNOWN not in map(cure, problems)


def test_a_problem_of_a_later_release_still_gets_advice():
    assert cure("b:1: something new", ["b:1"]) == f"On b:1: {UNKNOWN}"
