"""Real S3 clients at their default settings."""

import os
import subprocess
import sys

import pytest

from support import programs
from support.data import content, files_in
from support.s3_clients import KEY_ID, SECRET

FILES = {"a b+é.txt": b"text", "deep/er/empty": b"", "large": content(17 << 20)}
#: Each in a process of its own, since they leave threads and sockets behind.
LIBRARIES = {
    "boto3": """
import boto3, io
bucket = boto3.resource("s3").Bucket("bucket")
bucket.upload_fileobj(io.BytesIO(data), "first")
bucket.copy({"Bucket": "bucket", "Key": "first"}, "result")
bucket.download_fileobj("result", got := io.BytesIO())
assert got.getvalue() == data
bucket.objects.filter(Prefix="f").delete()
""",
    "s3fs": """
import s3fs
fs = s3fs.S3FileSystem()
with fs.open("bucket/in/first", "wb", block_size=5 << 20) as file:
    file.write(data[:-5])
with fs.open("bucket/in/first", "ab") as file:
    file.write(data[-5:])
fs.mv("bucket/in/first", "bucket/result")
fs.touch("bucket/in/other")
assert fs.glob("bucket/**/o*") == ["bucket/in/other"]
fs.rm("bucket/in", recursive=True)
assert fs.cat_file("bucket/result", start=7, end=99) == data[7:99]
""",
    "django-storages": """
import django.conf, httpx
django.conf.settings.configure()
from django.core.files.base import ContentFile
from storages.backends.s3 import S3Storage
storage = S3Storage(bucket_name="bucket")
storage.save("result", ContentFile(data))
storage.save("in/é.txt", ContentFile(b"1"))
assert storage.listdir("") == (["in"], ["result"])
assert httpx.get(storage.url("in/é.txt")).content == b"1"
storage.delete("in/é.txt")
assert not storage.exists("in/é.txt") and storage.open("result").read() == data
""",
    "pyarrow": """
import pyarrow, pyarrow.fs, pyarrow.parquet as parquet
fs = pyarrow.fs.S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"])
table = pyarrow.table({"a": [1, 2, 3], "part": ["x", "y", "y"]})
parquet.write_to_dataset(table, "bucket/set", ["part"], filesystem=fs)
assert parquet.read_table("bucket/set", filesystem=fs)["a"].to_pylist() == [1, 2, 3]
fs.delete_dir("bucket/set")
with fs.open_output_stream("bucket/result") as file:
    file.write(data)
""",
}


@pytest.fixture
def run(server, bucket, tmp_path):
    settings = {
        "AWS_ACCESS_KEY_ID": KEY_ID,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_ENDPOINT_URL": f"http://{server.s3.address}",
        "HOME": str(tmp_path),
    }

    def run(*command, **more):
        environment = os.environ | settings | more
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def site(tmp_path):
    for name, data in FILES.items():
        (path := tmp_path / "site" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    return tmp_path / "site"


@pytest.mark.parametrize("library", LIBRARIES)
def test_libraries(run, site, folder, bucket, library):
    start = "import os, pathlib, sys; data = pathlib.Path(sys.argv[1]).read_bytes()"
    run(sys.executable, "-c", start + LIBRARIES[library], site / "large")
    assert files_in(folder) == {"bucket/result": FILES["large"]}
    assert bucket.keys() == ["result"]


def test_the_aws_cli(run, site, folder, tmp_path):
    aws = programs.require("aws"), "s3"
    run(*aws, "mb", "s3://site")
    run(*aws, "sync", site, "s3://site/")
    assert files_in(folder / "site") == FILES
    run(*aws, "sync", "s3://site/", tmp_path / "back")
    assert files_in(tmp_path / "back") == FILES
    run(*aws, "mv", "s3://site/large", "s3://bucket/large")
    run(*aws, "rb", "--force", "s3://site")
    assert files_in(folder) == {"bucket/large": FILES["large"]}


def test_rclone(run, site, folder, server):
    rclone = programs.require("rclone"), f"--config={os.devnull}"
    remote = {
        "RCLONE_S3_PROVIDER": "Other",
        "RCLONE_S3_ENDPOINT": f"http://{server.s3.address}",
        "RCLONE_S3_ACCESS_KEY_ID": KEY_ID,
        "RCLONE_S3_SECRET_ACCESS_KEY": SECRET,
    }
    run(*rclone, "sync", site, ":s3:site", **remote)
    os.utime(site / "large", (10**9, 10**9))  # which it sets by a copy onto itself
    run(*rclone, "sync", site, ":s3:site", **remote)
    run(*rclone, "check", site, ":s3:site", **remote)
    assert files_in(folder / "site") == FILES
    assert "2001-09-" in run(*rclone, "lsl", ":s3:site/large", **remote)
    run(*rclone, "purge", ":s3:site", **remote)
    assert files_in(folder) == {}


def test_duckdb(run, server):
    script = f"""
        set autoinstall_known_extensions = false; load httpfs;
        create secret (type s3, key_id '{KEY_ID}', secret '{SECRET}',
            endpoint '{server.s3.address}', url_style 'path', use_ssl false);
        copy (select range a, range % 3 b from range(100000)) to 's3://bucket/set'
            (format parquet, partition_by b);
        select sum(a) from 's3://bucket/set/*/*.parquet'"""
    printed = run(programs.require("duckdb"), "-unsigned", "-csv", "-c", script)
    assert printed.split()[-1] == str(sum(range(100_000)))
