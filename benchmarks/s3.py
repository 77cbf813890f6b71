"""The S3 frontend beside MinIO, and what a listing costs as a bucket grows."""

import filecmp
import functools
import os
import time
from statistics import median

from benchmarks import driver, large_stores, object_stores, peers
from benchmarks.lab import Lab, Server
from benchmarks.table import figure, show

_MIB = 1 << 20
_FOLDERS = 100


def run(lab: Lab) -> None:
    server, key, port = lab.with_access_key("--s3")
    ours = server.at(port, driver.Http("/bucket", key=key))
    _client(ours).create_bucket(Bucket="bucket")
    both = peers.present({peers.NETFS: ours, "MinIO": object_stores.minio(lab)})
    small, large = peers.Small(lab), functools.cache(lambda: _Large(lab, both))
    rows = {
        "put 4 KiB, 16 clients": lambda: small.uploads(both, 16),
        "get 4 KiB, 16 clients": lambda: small.downloads(both, 16),
        "multipart upload (MiB/s)": lambda: large().row(large().upload),
        "download in ranges (MiB/s)": lambda: large().row(large().download),
    }
    found = {k: peers.measure(lab, row()) for k, row in rows.items() if lab.rows in k}
    show(
        f"S3 requests a second, medians of {lab.rounds} interleaved rounds",
        ["work", peers.NETFS, "MinIO", "ratio", "range"],
        [
            [k, *peers.rates(each, peers.NETFS, "MinIO"), *peers.versus(each, "MinIO")]
            for k, each in found.items()
        ],
        f"The server's peak is {figure(server.memory())} MiB.",
    )


def listing(lab: Lab) -> None:
    counts, clients = [1000, max(lab.scaled(1_000_000), 1000)], []
    for count in counts:
        folder = large_stores.fill(
            lab.folder(), count, lambda number: f"bucket/{number % _FOLDERS}/{number}"
        )
        server, key, port = lab.with_access_key("--s3", folder)
        while server.call(token=":".join(key))["scanning"]:
            time.sleep(0.5)
        clients.append(_client(server.at(port, driver.Http(key=key))))
    times: list[list[float]] = [[] for _ in clients]
    for _ in range(20 * lab.rounds):
        for client, each in zip(clients, times, strict=True):
            started = time.perf_counter()
            page = client.list_objects_v2(Bucket="bucket", Delimiter="/")
            each.append((time.perf_counter() - started) * 1000)
            assert len(page["CommonPrefixes"]) == _FOLDERS
    few, many = map(median, times)
    show(
        "A listing with a delimiter",
        ["page", *(f"{count:,} keys" for count in counts), "ratio"],
        [[f"{_FOLDERS} prefixes (ms)", *map(figure, (few, many, many / few))]],
    )


def _client(server: Server):
    import boto3
    from botocore.config import Config

    key_id, secret = server.dialect.key
    return boto3.Session(key_id, secret, region_name="us-east-1").client(
        "s3", endpoint_url=f"http://127.0.0.1:{server.port}", config=Config(proxies={})
    )


class _Large:
    """boto3's own transfers: parts of 8 MiB, ten at a time."""

    def __init__(self, lab: Lab, servers: dict[str, Server]) -> None:
        self._clients = {name: _client(each) for name, each in servers.items()}
        self._source, self._target = str(lab.place / "large"), str(lab.place / "copy")
        self._mebibytes = lab.scaled(1024)
        with open(self._source, "wb") as file:
            file.writelines(os.urandom(_MIB) for _ in range(self._mebibytes))
        for client in self._clients.values():
            client.upload_file(self._source, "bucket", "kept")

    def row(self, work) -> peers.Row:
        return {k: functools.partial(work, each) for k, each in self._clients.items()}

    def upload(self, client) -> float:
        rate = self._rate(client.upload_file, self._source, "bucket", "large")
        client.delete_object(Bucket="bucket", Key="large")
        return rate

    def download(self, client) -> float:
        rate = self._rate(client.download_file, "bucket", "kept", self._target)
        assert filecmp.cmp(self._source, self._target, shallow=False)
        os.unlink(self._target)
        filecmp.clear_cache()
        return rate

    def _rate(self, transfer, *arguments: str) -> float:
        started = time.perf_counter()
        transfer(*arguments)
        return self._mebibytes / (time.perf_counter() - started)
