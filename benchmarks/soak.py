"""Mixed traffic and random kills, with TLS and tokens. It needs ``netfs[test]``."""

import contextlib
import io
import itertools
import os
import random
import re
import shutil
import ssl
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

import netfs
from benchmarks.lab import Lab, Server
from benchmarks.table import figure, show
from netfs.registry import Registry

_SIZES = [0, 100, 4096, 70_000, 1_000_000]
_KEY = "soak", os.urandom(16).hex()


def command(*words, **how) -> subprocess.CompletedProcess:
    words = [sys.executable, "-m", "netfs", *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, **how)


def tree(folder: Path) -> dict[str, bytes]:
    files = (path for path in folder.rglob("*") if path.is_file())
    found = {str(path.relative_to(folder)): path for path in files}
    return {n: p.read_bytes() for n, p in found.items() if not n.startswith(".netfs")}


class Traffic:
    """Each kind writes names of its own, and knows what they may hold."""

    def __init__(
        self, lab: Lab, proxies: list[Server], gateways: list[int], s3_ports: list[int]
    ) -> None:
        import boto3
        import httpx
        from botocore.config import Config
        from botocore.exceptions import BotoCoreError, ClientError

        self._lab, self._gateways = lab, gateways
        self._addresses = [proxy.address for proxy in proxies]
        self._http = httpx.Client(
            verify=ssl.create_default_context(cafile=os.environ["NETFS_TLS_CA"]),
            headers={"Authorization": f"Bearer {os.environ['NETFS_TOKEN']}"},
            timeout=60,
            trust_env=False,
        )
        config = Config(retries={"total_max_attempts": 1}, proxies={})
        self._s3 = [
            boto3.Session(*_KEY, region_name="us-east-1").client(
                "s3",
                endpoint_url=f"https://127.0.0.1:{port}",
                verify=os.environ["NETFS_TLS_CA"],
                config=config,
            )
            for port in s3_ports
        ]
        self._s3[0].create_bucket(Bucket="bucket")
        self._failures = (
            BotoCoreError,
            ClientError,
            netfs.NetfsError,
            httpx.HTTPError,
            subprocess.CalledProcessError,
        )
        #: The last value that was acknowledged, and those tried since.
        self._possible: dict[tuple[str, int], list] = {}
        self._versions: dict[str, dict[str, bytes]] = {}
        self._numbers = itertools.count()
        self.counts: Counter[tuple[str, str]] = Counter()
        self.over = threading.Event()

    def run(self, kind: str, pause: float) -> None:
        chance = random.Random(kind)
        while not self.over.wait(pause):
            slot = chance.randrange(20 if pause < 1 else 2)
            data = chance.randbytes(chance.choice(_SIZES)) + os.urandom(8)
            value = None if pause < 1 and chance.random() < 0.1 else data
            try:
                if self.check(kind, slot) is not None or value is not None:
                    self._possible[kind, slot].append(value)
                    getattr(self, f"_write_{kind}")(slot, value)
                    self._possible[kind, slot] = [value]
                    self.counts[kind, "acknowledged"] += 1
            except self._failures:
                self.counts[kind, "failed"] += 1

    def check(self, kind: str, slot: int) -> bytes | None:
        found = getattr(self, f"_read_{kind}")(slot)
        if found not in self._possible.setdefault((kind, slot), [None]):
            raise click.ClickException(f"{kind} {slot} is not as it was acknowledged")
        return found

    def check_all(self) -> None:
        for kind, slot in list(self._possible):
            self.check(kind, slot)
        for version, files in self._versions.items():
            if self._fetch(*version.split("/")) != files:
                raise click.ClickException(f"the version {version} has changed")

    def _servers(self) -> list[str]:
        return random.sample(self._addresses, len(self._addresses))

    def _write_client(self, slot: int, data: bytes | None) -> None:
        with netfs.connect(self._servers()) as conn:
            for name in f"client/{slot}/a", f"client/{slot}/b":
                conn.delete(name) if data is None else conn.put(name, io.BytesIO(data))

    def _read_client(self, slot: int) -> bytes | None:
        conn, found = netfs.connect(self._servers()), []
        for name in "aba":
            found.append(None)
            with contextlib.suppress(netfs.NotFound):
                found[-1] = conn.read(f"client/{slot}/{name}")
        # A commit of unknown outcome may surface between two reads.
        if found[0] == found[2] != found[1]:
            raise click.ClickException(f"client {slot} holds half a commit")
        return found[2]

    def _url(self, slot: int) -> str:
        port = random.choice(self._gateways)
        return f"https://127.0.0.1:{port}/api/v1/assets/http/{slot}"

    def _write_http(self, slot: int, data: bytes | None) -> None:
        method = "DELETE" if data is None else "PUT"
        self._http.request(method, self._url(slot), content=data).raise_for_status()

    def _read_http(self, slot: int) -> bytes | None:
        reply = self._http.get(self._url(slot))
        return None if reply.status_code == 404 else reply.raise_for_status().content

    def _write_s3(self, slot: int, data: bytes | None) -> None:
        where = {"Bucket": "bucket", "Key": str(slot)}
        one, other = random.sample(self._s3, 2)
        if data is None:
            one.delete_object(**where)
        elif slot % 4:
            one.put_object(**where, Body=data)
        else:  # begun through one proxy, and finished through the other
            where["UploadId"] = one.create_multipart_upload(**where)["UploadId"]
            tag = one.upload_part(**where, PartNumber=1, Body=data)["ETag"]
            parts = {"Parts": [{"PartNumber": 1, "ETag": tag}]}
            other.complete_multipart_upload(**where, MultipartUpload=parts)

    def _read_s3(self, slot: int) -> bytes | None:
        client = random.choice(self._s3)
        with contextlib.suppress(client.exceptions.NoSuchKey):
            return client.get_object(Bucket="bucket", Key=str(slot))["Body"].read()
        return None

    @staticmethod
    def _files(data: bytes) -> dict[str, bytes]:
        return {"data": data} | {f"d/{n}": data[-8:] + b"%d" % n for n in range(20)}

    @contextlib.contextmanager
    def _folder(self, data: bytes | None = None):
        folder = self._lab.folder()
        for name, content in self._files(data).items() if data else ():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        try:
            yield folder
        finally:
            shutil.rmtree(folder)

    def _whole(self, files: dict[str, bytes]) -> bytes | None:
        if files and files != self._files(files.get("data", b"")):
            raise click.ClickException("a tree is of two versions")
        return files.get("data")

    def _write_copy(self, slot: int, data: bytes) -> None:
        with self._folder(data) as folder:
            there = f"netfs://{self._servers()[0]}/copy/{slot}"
            command("copy", folder, there, check=True)

    def _read_copy(self, slot: int) -> bytes | None:
        if not netfs.connect(self._servers()).exists(f"copy/{slot}/data"):
            return None
        with self._folder() as folder:
            there = f"netfs://{self._servers()[0]}/copy/{slot}"
            command("copy", there, folder, check=True)
            return self._whole(tree(folder))

    def _write_registry(self, slot: int, data: bytes) -> None:
        with self._folder(data) as folder, Registry(self._servers()) as registry:
            version = registry.publish(folder, "p", f"a{slot}").version
        self._versions[f"a{slot}/{version}"] = self._files(data)

    def _read_registry(self, slot: int) -> bytes | None:
        try:
            return self._whole(self._fetch(f"a{slot}"))
        except netfs.NotFound:
            return None

    def _fetch(self, *place: str) -> dict[str, bytes]:
        with self._folder() as folder, Registry(self._servers()) as registry:
            registry.fetch(folder, "p", *place)
            return tree(folder)


def run(lab: Lab) -> None:
    flags = _secure(lab.place)
    backends = [lab.netfs(None, *flags) for _ in range(3)]
    gateways, s3_ports = [lab.port(), lab.port()], [lab.port(), lab.port()]
    more = *flags, "--quorum=majority", "--registry=registry", "--admin=soak"
    proxies = [
        lab.proxy(backends, *more, f"--http={http}", f"--s3={s3}")
        for http, s3 in zip(gateways, s3_ports, strict=True)
    ]
    traffic, chance = Traffic(lab, proxies, gateways, s3_ports), random.Random(0)
    seconds, rows, kills = lab.scaled(900), [], 0
    pauses = {"client": 0.01, "http": 0.01, "s3": 0.01, "copy": 1, "registry": 1}
    with ThreadPoolExecutor(len(pauses)) as pool:
        workers = [pool.submit(traffic.run, *each) for each in pauses.items()]
        try:
            began = time.monotonic()
            while (spent := time.monotonic() - began) < seconds:
                if any(worker.done() for worker in workers):
                    break
                time.sleep(min(chance.uniform(2, 12), seconds))
                # Later, two are spared, so that their growth would show.
                spared = spent > seconds / 5
                victim = chance.choice(backends[spared:] + proxies[spared:])
                victim.process.kill()
                victim.process.wait()
                time.sleep(chance.uniform(0, 3))
                victim.start()
                kills += 1
                if spared and spent > (len(rows) + 2.5) * seconds / 10:
                    rows.append(_sample(spent, backends[0], proxies[0]))
        finally:
            traffic.over.set()
        for worker in workers:
            worker.result()
    proxies[0].wait_until(lambda status: not status["problems"])
    traffic.check_all()
    while any(tree(each.folder) != tree(backends[0].folder) for each in backends):
        if time.monotonic() > began + seconds + 600:
            raise click.ClickException("the backends do not converge")
        time.sleep(1)
    for log in lab.place.glob("*.log"):
        if "Traceback" in (text := log.read_text()):
            raise click.ClickException(text[text.index("Traceback") :][:3000])
    heads = ["minute", "backend MiB", "descriptors", "journal", "staging"]
    counts = ", ".join(
        f"{n} {k} {how}" for (k, how), n in sorted(traffic.counts.items())
    )
    show(
        "The soak",
        [*heads, "proxy MiB", "descriptors"],
        rows,
        f"Nothing acknowledged is lost after {kills} kills. Writes: {counts}.",
    )


def _secure(place: Path) -> list[str]:
    """Return the servers' flags. Clients and proxies go by the environment."""
    import trustme

    authority = trustme.CA()
    authority.cert_pem.write_to_path(place / "ca.pem")
    leaf = authority.issue_cert("127.0.0.1")
    leaf.private_key_and_cert_chain_pem.write_to_path(place / "tls.pem")
    command("keygen", cwd=place, check=True)
    rights = "--admin", "--read=/", "--write=/"
    token = command("token", "soak", *rights, cwd=place, check=True).stdout.strip()
    os.environ.update(
        NETFS_TOKEN=token,
        NETFS_TLS_CA=str(place / "ca.pem"),
        XDG_CACHE_HOME=str(place / "cache"),
    )
    (place / "keys").write_text(f"[{_KEY[0]}]\nsecret={_KEY[1]}\nread=/\nwrite=/")
    files = {"tls-cert": "tls.pem", "auth-key": "public.pem", "access-keys": "keys"}
    return [f"--{flag}={place / name}" for flag, name in files.items()]


def _sample(spent: float, backend: Server, proxy: Server) -> list[str]:
    def use(server: Server) -> list[str]:
        process = Path(f"/proc/{server.process.pid}")
        resident = re.search(r"VmRSS:\s*(\d+)", (process / "status").read_text())[1]
        return [figure(int(resident) / 1024), str(len(os.listdir(process / "fd")))]

    staged = len(os.listdir(backend.folder / ".netfs/staging"))
    journal = backend.call()["journal"]
    return [f"{spent / 60:.0f}", *use(backend), str(journal), str(staged), *use(proxy)]
