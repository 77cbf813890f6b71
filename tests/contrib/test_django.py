import contextlib
import datetime
import importlib
import io
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import django
import pytest
from django.core.exceptions import ImproperlyConfigured, SuspiciousFileOperation
from django.core.files import File
from django.core.files.base import ContentFile
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import IntegrityError, OperationalError, connection, transaction
from django.test import override_settings

import netfs
from netfs.contrib.django import NetfsStorage, atomic
from support.data import LARGE, Unseekable, content, eventually, files_in, rot
from support.security import WEB, with_keys


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[1] / "support/project")
        patch.setenv("DJANGO_SETTINGS_MODULE", "settings")
        patch.setenv("SHOP_DATABASE", str(tmp_path_factory.mktemp("shop") / "db"))
        django.setup()
    model = importlib.import_module("shop.models").Photo
    with connection.schema_editor() as editor:
        editor.create_model(model)
    yield model
    connection.close()


@pytest.fixture(params=["direct", "cached"])
def storage(request, model, server, tmp_path):
    cachedir = tmp_path / "cache" if request.param == "cached" else None
    return NetfsStorage(server.address, cachedir, "https://example.org/media")


@pytest.fixture
def photos(model, server):
    options = {"server": server.address, "lock_timeout": "1s"}
    default = {"BACKEND": "netfs.contrib.django.NetfsStorage", "OPTIONS": options}
    with override_settings(STORAGES={"default": default}):
        yield model.objects
    model.objects.all().delete()


@pytest.fixture
def add(photos):
    return lambda name, **fields: photos.create(file=ContentFile(b"1", name), **fields)


@pytest.fixture
def stored(photos, folder, server):
    """Returns the names of the rows, having checked that the files are the same."""

    def stored():
        names = sorted(photos.values_list("file", flat=True))
        assert (sorted(files_in(folder)), server.status()["locks"]) == (names, 0)
        return [name.removeprefix("photos/") for name in names]

    return stored


def test_a_file_from_save_to_delete(storage):
    before = datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=2)
    name = storage.save("d//é ?.txt", ContentFile("ü\n"))
    assert name == "d/é ?.txt"
    storage.save("d/e/f", io.BytesIO(b""))
    assert [storage.exists(n) for n in (name, "d", "d/", "d/é")] == [True] * 3 + [False]
    assert storage.listdir("") == (["d"], [])
    assert storage.listdir("d") == (["e"], ["é ?.txt"])
    assert storage.url(name) == "https://example.org/media/d/%C3%A9%20%3F.txt"
    assert before < storage.get_modified_time(name) == storage.get_created_time(name)
    with override_settings(USE_TZ=False):
        assert storage.get_accessed_time(name).tzinfo is None
    with storage.open(name) as file:
        assert (file.read(), file.size, storage.size(name)) == ("ü\n".encode(), 3, 3)
    with file.open("r"):
        assert file.read() == "ü\n"
    storage.delete(name)
    storage.delete(name)
    for call in (
        storage.open,
        storage.size,
        storage.get_modified_time,
        storage.listdir,
    ):
        with pytest.raises(FileNotFoundError):
            call(name)


def test_a_name_that_is_taken_in_any_way_is_not_used(storage, other, folder):
    storage.save("file.txt", ContentFile(b"old"))
    storage.save("folder.txt/inner", ContentFile(b"old"))
    other.put("uploading.txt", io.BytesIO(b"old"))
    for name in ("file.txt", "folder.txt", "uploading.txt"):
        saved = storage.save(name, ContentFile(b"new"), max_length=14)
        assert (saved != name, len(saved), files_in(folder)[saved]) == (
            True,
            14,
            b"new",
        )


@pytest.mark.parametrize("size", [10, LARGE])
def test_a_race_for_a_name_costs_no_content(storage, other, folder, monkeypatch, size):
    def lose_once(name, max_length):
        monkeypatch.undo()
        with other:
            other.put(name, io.BytesIO(b"theirs"))
        return name

    monkeypatch.setattr(storage, "get_available_name", lose_once)
    name = storage.save("a", File(Unseekable(content(size))))
    assert files_in(folder) == {"a": b"theirs", name: content(size)}


def test_mistakes_are_named(storage, server, folder):
    with pytest.raises(SuspiciousFileOperation, match="reserved"):
        storage.save(".netfs/a", ContentFile(b"1"))
    with pytest.raises(SuspiciousFileOperation):
        storage.open("../a")
    with pytest.raises(ValueError, match="the mode is one of"):
        storage.open("a", "rw")
    with pytest.raises(ImproperlyConfigured, match="server"):
        NetfsStorage("host:port")
    rot(folder / storage.save("a", ContentFile(b"1")))
    with pytest.raises(netfs.Damaged):
        storage.open("a")
    server.stop()
    with pytest.raises(netfs.Unreachable):
        storage.exists("a")


def test_migrations_can_name_the_storage(model):
    storage = NetfsStorage(server="files")
    path = "netfs.contrib.django.NetfsStorage"
    assert storage.deconstruct() == (path, (), {"server": "files"})
    with override_settings(MEDIA_URL="/m/"):
        assert storage.url("//evil.example/a") == "/m/evil.example/a"


def test_new_files_are_private_until_just_before_the_database_commits(
    add, folder, stored
):
    seen = []
    with atomic():
        transaction.on_commit(lambda: seen.append(len(files_in(folder))))
        first, second = add("a"), add("a")
        assert files_in(folder) == {}
        with first.file.open() as file:
            assert (file.read(), second.file.size) == (b"1", 1)
    assert (seen, len(stored())) == ([2], 2)


@pytest.mark.parametrize("failure", [ZeroDivisionError, IntegrityError, None])
def test_a_failure_leaves_neither_and_deletes_nothing(add, stored, failure):
    old = add("old")
    with pytest.raises(failure) if failure else contextlib.nullcontext(), atomic():
        old.file.delete(save=False)
        old.delete()
        add("new", original_id=10**9 if failure is IntegrityError else None)
        if failure is ZeroDivisionError:
            raise failure
        transaction.set_rollback(failure is None)
    assert stored() == ["old"]


def test_a_lost_server_rolls_the_database_back(add, server, stored):
    with pytest.raises(netfs.CommitFailed), atomic():
        add("a")
        server.restart()
    assert stored() == []


def test_a_second_server_that_fails_takes_the_first_along(
    add, start_server, tmp_path, stored
):
    second = start_server(tmp_path / "second")
    with pytest.raises(netfs.CommitFailed), atomic():
        add("a")
        NetfsStorage(second.address).save("b", ContentFile(b"2"))
        second.restart()
    assert stored() == []


def test_deletes_wait_for_the_database_and_spare_later_files(add, folder, stored):
    old = add("old")
    with atomic():
        old.file.storage.delete("photos/new")
        add("new")
        old.file.delete(save=False)
        old.delete()
        assert [*files_in(folder)] == ["photos/old"]
    assert stored() == ["new"]


@pytest.mark.parametrize("inner", [atomic, transaction.atomic])
def test_an_inner_block_takes_only_its_own_files_along(add, stored, inner):
    old = add("old")

    @atomic
    def work():
        add("before")
        with inner():
            add("inner")
        with pytest.raises(ZeroDivisionError), inner():
            old.file.delete()
            with inner():
                add("failed")
            raise ZeroDivisionError
        add("after")

    work()
    assert stored() == ["after", "before", "inner", "old"]


def test_a_hook_that_fails_after_the_commit_costs_no_file(add, stored):
    with pytest.raises(ZeroDivisionError), atomic():
        transaction.on_commit(lambda: add("from-hook") and 1 / 0)
        add("a")
    assert stored() == ["a", "from-hook"]


def test_files_are_kept_if_the_database_may_have_committed(
    add, stored, monkeypatch, caplog
):
    def commit_and_hang_up():
        monkeypatch.undo()
        connection.commit()
        connection.connection.close()
        raise OperationalError("the connection was lost")

    with pytest.raises(OperationalError), atomic():
        add("a")
        monkeypatch.setattr(connection, "commit", commit_and_hang_up)
    assert stored() == ["a"]
    assert "these files are kept: ['photos/a']" in caplog.text


def test_a_delete_that_fails_after_the_commit_is_logged(add, other, photos, caplog):
    old = add("old")
    with atomic():
        old.file.delete()
        other.put("photos/old", io.BytesIO(b"2"))
    assert photos.get().file.name == ""
    assert "cannot remove 'photos/old'" in caplog.text


@pytest.mark.parametrize("failure", [None, "inner", "commit"])
def test_a_name_is_deleted_and_saved_again(add, stored, folder, failure):
    storage, name = add("a").file.storage, "photos/a"
    with contextlib.suppress(IntegrityError), atomic():
        with transaction.atomic():
            storage.delete(name)
            assert (storage.exists(name), storage.listdir("photos")) == (
                False,
                ([], []),
            )
            assert storage.save(name, ContentFile(b"new")) == name
            assert (storage.size(name), files_in(folder)) == (3, {name: b"1"})
            transaction.set_rollback(failure == "inner")
        assert storage.size(name) == (1 if failure == "inner" else 3)
        if failure == "commit":
            add("b", original_id=10**9)
    assert (stored(), files_in(folder)[name]) == (["a"], b"1" if failure else b"new")


def test_a_file_of_a_rolled_back_block_is_gone_at_once(add, stored):
    with atomic():
        with transaction.atomic():
            storage = add("a").file.storage
            transaction.set_rollback(True)
        assert not storage.exists("photos/a")
        add("a")
    assert stored() == ["a"]


def test_a_waiting_delete_spares_the_same_bytes_saved_anew(add, other, folder):
    old = add("a")
    with atomic():
        old.file.delete()
        eventually(lambda: time.time() > other.stat("photos/a").mtime + 0.02)
        with other:
            other.put("photos/a", io.BytesIO(b"1"))
    assert files_in(folder) == {"photos/a": b"1"}


def test_a_location_keeps_storages_apart(storage, server, folder):
    storage.save("upload", ContentFile(b"1"))
    static = NetfsStorage(server.address, base_url="/static/", location="css/")
    assert (static.exists(""), static.listdir("")) == (True, ([], []))
    assert static.url(static.save("a", ContentFile(b"2"))) == "/static/a"
    assert pickle.loads(pickle.dumps(static)).listdir("") == ([], ["a"])
    with pytest.raises(SuspiciousFileOperation):
        static.delete("../upload")
    assert files_in(folder) == {"upload": b"1", "css/a": b"2"}


def test_an_async_function_cannot_be_decorated():
    async def view(request):
        pass

    with pytest.raises(TypeError, match="async"):
        atomic()(view)


def test_opening_for_writing(storage):
    for mode, data in ("w", "é"), ("ab", b"b"):
        with storage.open("a", mode) as file:
            file.write(data)
    with pytest.raises(KeyError), storage.open("a", "wb") as file:
        file.write(b"half")
        raise KeyError
    with pytest.raises(FileExistsError):
        storage.open("a", "x")
    with storage.open("a", "r") as file:
        assert file.read() == "éb"


def test_an_upload_keeps_its_content_type(storage, conn):
    name = storage.save("a", SimpleUploadedFile("a", b"1", "image/png"))
    assert conn.stat(name).content_type == "image/png"


def test_plain_writers_of_one_name_all_succeed(model, server, folder):
    storage = NetfsStorage(server.address, allow_overwrite=True)

    def work(number):
        assert storage.save("a", ContentFile(b"%d" % number)) == "a"
        storage.delete("a")

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(work, range(20)))
    assert files_in(folder) == {}


def test_urls_can_be_signed(model, start_server, tmp_path, web):
    server = start_server(http=True, authenticator=with_keys(tmp_path))
    base = f"http://{server.http.address}"
    storage = NetfsStorage(
        server.address, location="uploads", token=WEB, signed_url_base=base
    )
    web(server).put(storage.url("a b", method="PUT"), content=b"1").raise_for_status()
    assert web(server).get(storage.url("a b")).content == b"1"
    with pytest.raises(ImproperlyConfigured, match="access key"):
        NetfsStorage(server.address, signed_url_base=base)
