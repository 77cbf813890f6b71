"""MinIO, SeaweedFS and Garage: one node each, on loopback, set to sync each write.

Each function returns None if its program is not on the PATH.
"""

import contextlib
import os
import shutil
import subprocess
import time

import click

from benchmarks import driver
from benchmarks.lab import Lab, Server

_KEY = "GK" + os.urandom(12).hex(), os.urandom(32).hex()
_GARAGE_CONF = """
metadata_dir = "{folder}/meta"
data_dir = "{folder}/data"
db_engine = "lmdb"
metadata_fsync = true
data_fsync = true
compression_level = "none"
replication_factor = 1
rpc_bind_addr = "127.0.0.1:{rpc}"
rpc_public_addr = "127.0.0.1:{rpc}"
rpc_secret = "{secret}"
[s3_api]
s3_region = "us-east-1"
api_bind_addr = "127.0.0.1:{port}"
"""
#: Seconds that a server may take, once it listens, to accept a first file.
_WARM_UP = 60


def minio(lab: Lab) -> Server | None:
    """It syncs by default."""
    if not shutil.which("minio"):
        return None
    folder, port = lab.folder(), lab.port()
    settings = [
        f"MINIO_ROOT_USER={_KEY[0]}",
        f"MINIO_ROOT_PASSWORD={_KEY[1]}",
        "MINIO_BROWSER=off",
        "MINIO_UPDATE=off",
    ]
    flags = ["--quiet", f"--address=127.0.0.1:{port}", f"--certs-dir={folder}/certs"]
    command = ["env", *settings, "minio", "server", *flags, folder / "data"]
    server = lab.run(Server(command, port, folder, driver.Http("/bucket", key=_KEY)))
    _insist(server, server.dialect.put("", b""))
    return _warm(server)


def seaweedfs(lab: Lab) -> Server | None:
    """Through its filer, which has names and takes ``fsync=true``, unlike its S3."""
    if not shutil.which("weed"):
        return None
    folder, port = lab.folder(), lab.port()
    flags = [
        f"-dir={folder}",
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-master.telemetry=false",
        "-master.peers=none",
        "-master.volumeSizeLimitMB=1024",
        "-volume.max=100",
        "-volume.preStopSeconds=0",
        "-filer",
        f"-filer.port={port}",
        f"-filer.localSocket={folder}/socket",
    ]
    for name in "master", "volume":
        flags.append(f"-{name}.port={lab.port()}")
    for name in "master", "volume", "filer":
        flags.append(f"-{name}.port.grpc={lab.port()}")
    dialect = driver.Http(put_query="?fsync=true")
    return _warm(lab.run(Server(["weed", "server", *flags], port, folder, dialect)))


def garage(lab: Lab) -> Server | None:
    if not shutil.which("garage"):
        return None
    folder, port = lab.folder(), lab.port()
    conf = folder / "garage.toml"
    conf.write_text(
        _GARAGE_CONF.format(
            folder=folder, port=port, rpc=lab.port(), secret=os.urandom(32).hex()
        )
    )

    def tell(words: str) -> str:
        command = ["garage", "-c", conf, *words.split()]
        return subprocess.run(command, check=True, capture_output=True).stdout.decode()

    # Otherwise it logs every request.
    command = ["env", "RUST_LOG=warn", "garage", "-c", conf, "server"]
    server = lab.run(Server(command, port, folder, driver.Http("/bucket", key=_KEY)))
    tell(f"layout assign -z here -c 100G {tell('node id -q').partition('@')[0]}")
    tell("layout apply --version 1")
    tell("bucket create bucket")
    tell(f"key import --yes {_KEY[0]} {_KEY[1]}")
    tell(f"bucket allow --read --write bucket --key {_KEY[0]}")
    return _warm(server)


def _warm(server: Server) -> Server:
    _insist(server, next(server.dialect.uploads("first")))
    # SeaweedFS stalls for seconds on the first write to each of its volumes.
    driver.fill(server.port, "first", 50, dialect=server.dialect)
    return server


def _insist(server: Server, step: driver.Step) -> None:
    deadline = time.monotonic() + _WARM_UP
    while time.monotonic() < deadline:
        with contextlib.suppress(AssertionError), driver.dial(server.port) as sock:
            return driver.perform(sock, step)
        time.sleep(0.2)
    log = server.folder.with_suffix(".log").read_text()
    raise click.ClickException(f"a peer refuses writes: {log[-500:]}")
