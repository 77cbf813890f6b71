"""Writes a sample of all that a release stores: ``make_sample.py FORMAT``.

It runs whichever netfs Python finds. Run it once, when a new format is released.
"""

import contextlib
import io
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import netfs

TREE = {"a": b"first", "d/語": bytes(100_000), "gone": b"soon"}


def command(*words):
    subprocess.run([sys.executable, "-m", "netfs", *map(str, words)], check=True)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


def start(stack, *words):
    flags = ["-h", "127.0.0.1", "-p", port := free_port()]
    process = subprocess.Popen(
        [sys.executable, "-m", "netfs", *map(str, [*words, *flags])]
    )
    stack.callback(process.wait)
    stack.callback(process.terminate)
    while subprocess.call([sys.executable, "-m", "netfs", "status", *map(str, flags)]):
        time.sleep(0.5)
    return f"127.0.0.1:{port}"


def fill_by_s3(port):
    import boto3

    url = f"http://127.0.0.1:{port}"
    s3 = boto3.Session("any", "any").client("s3", endpoint_url=url)
    s3.create_bucket(Bucket="bucket")
    s3.put_object(Bucket="bucket", Key="k", Body=b"v", Tagging="t=1", CacheControl="x")
    begun = s3.create_multipart_upload(Bucket="bucket", Key="parts")["UploadId"]
    s3.upload_part(
        Bucket="bucket", Key="parts", UploadId=begun, PartNumber=1, Body=b"1"
    )


def fill(place, number):
    for name, data in TREE.items():
        (path := place / "synced" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    with contextlib.ExitStack() as stack:
        backends = [f"-b{start(stack, 'serve', place / name)}" for name in "abc"]
        flags = ["--s3", s3 := free_port()] if number > 1 else []
        flags += ["--quorum=majority", "--registry=r"]
        proxy = start(stack, "proxy", *backends, *flags)
        command("registry", "publish", "-h", proxy, place / "synced", "p/a")
        (place / "synced/empty").mkdir()
        command("sync", place / "synced", f"netfs://{proxy}/tree")
        with netfs.init(
            {"server": proxy, "cachedir": place / "cache"}
        ).connect() as conn:
            conn.upload(
                "typed", io.BytesIO(b"t"), content_type="a/b", options={"k": "v"}
            )
            conn.delete("tree/gone")
        conn.get("tree/a")
        if number > 1:
            fill_by_s3(s3)
            command("backup", "-h", proxy, place / "backup")


def anonymous(member):
    if member.name.endswith("/ballast"):  # random bytes, which a server makes again
        return None
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    target = Path(__file__).with_name(f"fleet-format-{sys.argv[1]}.tar.xz")
    with tempfile.TemporaryDirectory() as folder:
        fill(Path(folder), int(sys.argv[1]))
        with tarfile.open(target, "w:xz") as archive:
            archive.add(folder, ".", filter=anonymous)
