"""A real project, set up as the manual says, under gunicorn."""

import contextlib
import http.client
import json
import os
import shutil
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.data import LARGE, content, files_in
from support.examples import examples, run_python
from support.servers import BIN, Process

MIGRATE = """
import django, django.core.management
django.setup()
django.core.management.call_command("migrate", run_syncdb=True)
"""


class Gunicorn(Process):
    def stop(self):
        return super().stop(signal.SIGTERM)  # which takes its workers along

    def ask(self, path, data=None):
        head = (
            b'--edge\r\nContent-Disposition: form-data; name="file"; filename="a.txt"'
        )
        body = data and head + b"\r\n\r\n" + data + b"\r\n--edge--\r\n"
        kind = {"Content-Type": "multipart/form-data; boundary=edge"}
        with contextlib.closing(http.client.HTTPConnection(self.address)) as conn:
            conn.request("POST" if data else "GET", path, body, kind)
            response = conn.getresponse()
            return response.status, response.read()


@pytest.fixture
def project(tmp_path, server):
    """How to run a process in it."""
    root = shutil.copytree(
        Path(__file__).parents[1] / "support/project", tmp_path / "p"
    )
    with (root / "settings.py").open("a") as settings:
        settings.write(examples("web.rst", "Django", server)[0])
    names = {"DJANGO_SETTINGS_MODULE": "settings", "SHOP_DATABASE": f"{root}/db"}
    how = {"cwd": root, "env": os.environ | names | {"HOME": str(root)}}
    run_python(MIGRATE, **how)
    return how


@pytest.fixture
def site(project, spawn):
    def site(*settings):
        with (project["cwd"] / "settings.py").open("a") as file:
            print(*settings, sep="\n", file=file)
        flags = ["--preload", "--workers=4", "--bind=127.0.0.1:{port}", "shop.wsgi"]
        return spawn(
            *flags, kind=Gunicorn, program=BIN / "gunicorn", where=False, **project
        )

    return site


def rows(project):
    with contextlib.closing(sqlite3.connect(project["cwd"] / "db")) as db:
        return sorted(name for (name,) in db.execute("SELECT file FROM shop_photo"))


def test_the_example(project, server, folder):
    run_python(MIGRATE + examples("web.rst", "Django", server)[1], **project)
    assert files_in(folder) == {"photos/hello.txt": b"hello"}
    assert rows(project) == ["photos/hello.txt"]


def test_workers_that_save_one_name_each_get_a_file(site, project, folder, tmp_path):
    web = site(f"STORAGES['default']['OPTIONS']['cachedir'] = '{tmp_path}/cache'")
    sent = [content(LARGE if number % 8 == 0 else 500, number) for number in range(40)]
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda data: web.ask("/", data), sent))
        assert {status for status, _ in answers} == {200}, web.log
        saved = [json.loads(body) for _, body in answers]
        read = list(threads.map(lambda photo: web.ask(f"/{photo['id']}")[1], saved))
    assert read == sent
    assert len({photo["pid"] for photo in saved}) > 1
    assert files_in(folder) == {p["name"]: d for p, d in zip(saved, sent, strict=True)}
    assert rows(project) == sorted(files_in(folder))


@pytest.mark.parametrize("atomic_requests", [False, True])
def test_a_failed_request_leaves_neither_row_nor_file(
    site, project, folder, server, atomic_requests
):
    web = site(f"DATABASES['default']['ATOMIC_REQUESTS'] = {atomic_requests}")
    for then, status in {"raise": 500, "404": 404, "503": 503, "commit": 500}.items():
        assert web.ask(f"/?then={then}", b"1")[0] == status
        assert (rows(project), files_in(folder), server.status()["locks"]) == (
            [],
            {},
            0,
        )
    assert web.ask("/plain?then=raise", b"2")[0] == 500
    assert rows(project) == [*files_in(folder)] == ["photos/a.txt"]
    server.stop()
    assert web.ask("/", b"3")[0] == 500
    server.start()
    assert web.ask("/", b"4")[0] == 200
    assert len(rows(project)) == len(files_in(folder)) == 2
