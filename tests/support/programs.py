"""The outside programs that some tests need: how to find each, and how to get it.

Run as a script, this fetches those that are missing into ``build/tools``. That needs
no root, installs nothing elsewhere, and uses only the standard library.
"""

import functools
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
TOOLS = ROOT / "build/tools"
#: How a skip for a missing program starts, which the summary goes by.
MISSING = "missing program: "


class Program(NamedTuple):
    #: What goes untested without it.
    covers: str
    #: Arguments that succeed, and print `proof`, only with a version that will do.
    probe: str
    proof: str
    debian: str | None
    conda: str | None
    #: Whether Debian's build needs libraries that a small system lacks.
    libraries: bool = False

    @property
    def advice(self):
        sources = [
            self.debian and f"Debian's {self.debian}",
            self.conda and f"conda-forge's {self.conda}",
        ]
        listed = " or ".join(filter(None, sources))
        return f"put {listed} on the PATH; `tox -e programs` tries to fetch it"


PROGRAMS = {
    "etcd": Program("the cluster", "--version", "Version: 3.", "etcd-server", "etcd"),
    # Debian's rclone is too old to serve S3.
    "rclone": Program(
        "copies from S3", "serve s3 --help", "--auth-key", None, "rclone>=1.70"
    ),
    "minio": Program("S3 beside MinIO", "--version", "minio", None, "minio-server"),
    "aws": Program("S3 with the AWS CLI", "--version", "aws-cli/2", None, "awscli"),
    # The wheel would download its S3 extension.
    "duckdb": Program(
        "S3 with DuckDB",
        "-unsigned -c 'load httpfs; select 6 * 7'",
        "42",
        None,
        "duckdb-cli duckdb-extension-httpfs",
    ),
    "nginx": Program("the manual's nginx example", "-v", "nginx/", "nginx", "nginx"),
    # Debian's build cannot run from where it is unpacked.
    "postgres": Program("Django on PostgreSQL", "-V", "PostgreSQL", None, "postgresql"),
    "chromium": Program("browsers", "--version", "Chromium", "chromium", None),
    "curl": Program("the demo's commands", "--version", "curl", "curl", "curl"),
    "git": Program("ignore rules", "--version", "git version", "git", "git"),
    "rsync": Program("copies of a folder", "--version", "rsync", "rsync", "rsync"),
    "strace": Program("budgets of system calls", "true", "execve", "strace", "strace"),
    "mkfs.ext4": Program("power cuts", "-V", "mke2fs", "e2fsprogs", "e2fsprogs"),
    "mount": Program("full disks and power cuts", "-V", "mount", "mount", None),
    "haproxy": Program("the load balancer", "-v", "HAProxy", "haproxy", None, True),
    "systemd-analyze": Program(
        "the systemd units", "--version", "systemd", "systemd", None, True
    ),
    "promtool": Program(
        "the alert rules", "--version", "promtool", "prometheus", "prometheus"
    ),
}
#: A Python package that needs an environment of its own, so tox installs it.
PEER = "score.netfs"


def search_path():
    """Return the PATH with our fetched programs, and the system's daemons."""
    given = os.environ.get("PATH", os.defpath)
    daemons = ["/usr/sbin", "/sbin", *Path("/usr/lib/postgresql").glob("*/bin")]
    return os.pathsep.join(map(str, [TOOLS / "bin", given, *daemons]))


@functools.cache
def find(name):
    """Return the path of a program that works, or None."""
    if name == PEER:
        venv = os.environ.get("SCORE_NETFS_VENV", ROOT / ".tox/peer")
        return shutil.which("score", path=Path(venv, "bin"))
    path = shutil.which(name, path=search_path())
    return path if path and _works(name, path) else None


def describe(name):
    """Return what goes untested without a program, and how to get it."""
    if name == PEER:
        return "old clients and servers", "run `tox -e peer`"
    return PROGRAMS[name].covers, PROGRAMS[name].advice


def require(name):
    """Return a program's path, or skip the test. In CI, that skip is a failure."""
    import pytest

    return find(name) or pytest.skip(MISSING + name)


def _works(name, path):
    program = PROGRAMS[name]
    try:
        done = subprocess.run(
            [path, *shlex.split(program.probe)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            # etcd 3.4 refuses to run on Arm without this.
            env=os.environ | {"ETCD_UNSUPPORTED_ARCH": "arm64"},
            text=True,
        )
    except OSError:
        return False
    return done.returncode == 0 and program.proof in done.stdout


def _from_debian(package, place, libraries):
    """Unpack it, since installing would need root, and might start a service."""
    place.mkdir(parents=True)

    def download(*apt):
        packages = [package]
        if libraries:
            plan = _run([*apt, "-s", "--no-install-recommends", "install", package])
            packages += re.findall(r"^Inst (lib\S+)", plan, re.MULTILINE)
        _run([*apt, "download", *packages], place)

    apt = ["apt-get", "-qq", "-oAPT::Sandbox::User=root"]
    try:
        download(*apt)
    except subprocess.CalledProcessError:  # no package lists yet, or old ones
        (lists := TOOLS / "apt-lists/partial").mkdir(parents=True, exist_ok=True)
        apt += [f"-oDir::State::Lists={lists.parent}", f"-oDir::Cache={lists.parent}"]
        _run([*apt, "update"], place)
        download(*apt)
    for archive in list(place.glob("*.deb")):
        _run(["dpkg", "-x", archive, "."], place)
        archive.unlink()


def _from_conda(package, place):
    tools = filter(shutil.which, ["micromamba", "mamba", "conda"])
    channel = ["--override-channels", "-c", "conda-forge"]
    create = [next(tools, "micromamba"), "create", "-yqp", place]
    _run([*create, *channel, *package.split()])


def _run(command, place=ROOT):
    return subprocess.run(
        command, cwd=place, check=True, capture_output=True, text=True
    ).stdout


def fetch(name):
    """Try each source in turn. Return None on success, or else why each failed."""
    program, failures = PROGRAMS[name], []
    from_debian = functools.partial(_from_debian, libraries=program.libraries)
    for source, package, get in [
        ("Debian", program.debian, from_debian),
        ("conda-forge", program.conda, _from_conda),
    ]:
        if package is None:
            continue
        shutil.rmtree(place := TOOLS / name, ignore_errors=True)
        try:
            get(package, place)
        except FileNotFoundError as error:
            failures.append(f"{source}: there is no {error.filename}")
        except subprocess.CalledProcessError as error:
            said = error.stderr.strip().rpartition("\n")[2]
            failures.append(f"{source}: {said or f'{error.cmd[0]} failed'}")
        else:
            if _publish(name, place):
                return None
            failures.append(f"{source}: its build does not run here")
    return "; ".join(failures)


def _publish(name, place):
    """Link a fetched program into ``build/tools/bin``, if it works."""
    for folder in "bin", "sbin", "usr/bin", "usr/sbin":
        path = place / folder / name
        if PROGRAMS[name].libraries and path.exists():
            path = _with_libraries(path, place)
        if _works(name, path):
            (TOOLS / "bin").mkdir(exist_ok=True)
            (link := TOOLS / "bin" / name).unlink(missing_ok=True)
            link.symlink_to(os.path.relpath(path, link.parent))
            return True
    return False


def _with_libraries(program, place):
    """Return a script that runs a program with the libraries unpacked beside it."""
    folders = {each.parent.relative_to(place) for each in place.rglob("lib*.so*")}
    path = ":".join(f"$here/{folder}" for folder in sorted(folders))
    (script := place / "run").write_text(
        '#!/bin/sh\nhere=$(dirname "$(readlink -f "$0")")\n'
        f'LD_LIBRARY_PATH="{path}" exec "$here/{program.relative_to(place)}" "$@"\n'
    )
    script.chmod(0o755)
    return script


def main():
    """A failure is only reported: the tests say what it leaves untested."""
    for name in PROGRAMS:
        if found := find(name):
            print(f"{name}: {found}")
        elif why := fetch(name):
            print(f"{name}: cannot be fetched ({why})", file=sys.stderr)
        else:
            print(f"{name}: fetched into {TOOLS.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
