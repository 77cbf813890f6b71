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

from support import postgresql
from support.data import LARGE, content, files_in
from support.examples import examples, run_python
from support.servers import BIN, Process

MIGRATE = """
import django, django.core.management
django.setup()
django.core.management.call_command("migrate", run_syncdb=True)
"""
STATIC = """
INSTALLED_APPS += ["django.contrib.staticfiles"]
STATIC_URL = "/static/"
STORAGES["staticfiles"] = STORAGES["default"] | {{"OPTIONS": {options}}}
"""
COLLECT = """
from django.templatetags.static import static
for clear in False, True:
    django.core.management.call_command("collectstatic", interactive=False, clear=clear)
print(static("a.css"))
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


@pytest.fixture(params=["SQLite", "PostgreSQL"])
def database(request, tmp_path):
    """The environment variables that lead to a new database."""
    if request.param == "SQLite":
        yield {"SHOP_DATABASE": f"{tmp_path}/db"}
        return
    with postgresql.running() as server:
        yield {"SHOP_DATABASE": "postgres", "SHOP_POSTGRESQL": str(server.port)}


@pytest.fixture
def project(tmp_path, server, database):
    """How to run a process in it."""
    root = shutil.copytree(
        Path(__file__).parents[1] / "support/project", tmp_path / "p"
    )
    with (root / "settings.py").open("a") as settings:
        settings.write(examples("web.rst", "Django", server)[0])
    names = {"DJANGO_SETTINGS_MODULE": "settings", **database}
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
    name, port = map(project["env"].get, ("SHOP_DATABASE", "SHOP_POSTGRESQL"))
    db = postgresql.connect(port) if port else sqlite3.connect(name)
    with contextlib.closing(db):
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


def test_an_async_view_rolls_back_with_its_worker_threads(site, project, folder):
    web = site()
    assert web.ask("/async?status=500", b"1")[0] == 500
    assert (rows(project), files_in(folder)) == ([], {})
    assert web.ask("/async?status=200", b"1")[0] == 200
    assert files_in(folder) == {rows(project)[0]: b"1", "extra": b"2"}


def test_a_view_that_needs_no_database_opens_no_connection(site, folder):
    assert json.loads(site().ask("/alone")[1]) == {"connected": False}
    assert files_in(folder) == {"alone": b"1"}


def test_static_files(project, server, folder):
    (static := project["cwd"] / "shop/static").mkdir()
    (static / "a.css").write_text("a {}")
    options = {"server": server.address, "location": "static"}
    with (project["cwd"] / "settings.py").open("a") as file:
        file.write(STATIC.format(options=options))
    assert run_python(MIGRATE + COLLECT, **project).endswith("/static/a.css\n")
    assert files_in(folder) == {"static/a.css": b"a {}"}
