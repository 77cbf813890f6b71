"""``netfs checkout``."""

import io
import json
import os

import pytest
from click.testing import CliRunner

from netfs.cli.main import main
from netfs.trees import transfer
from support.data import LARGE, content, digest, files_in

FILES = {"a": b"one", "sub/b c": b"two", "sub/é": b"one", "empty": b""}
ONE = f"{digest(b'one')} 3"


@pytest.fixture
def checkout(server):
    def checkout(*words, **how):
        words = ["checkout", *map(str, words), "-h", server.address]
        return CliRunner().invoke(main, words, catch_exceptions=False, **how)

    return checkout


@pytest.fixture
def tree(tmp_path):
    for path, data in FILES.items():
        (tmp_path / "tree" / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "tree" / path).write_bytes(data)
    return tmp_path / "tree"


@pytest.fixture
def made(server):
    return lambda checkout_id="": files_in(server.folder / "checkouts" / checkout_id)


def definition(files):
    return "".join(f"{digest(d)} {len(d)} {path}\n" for path, d in files.items())


def complaint(done, code=1):
    lines = done.stderr.splitlines()
    assert (done.exit_code, len(lines)) == (code, 1), done.output
    return lines[0]


def test_a_checkout_prints_only_where_it_is(checkout, tree, server, made):
    (tree / "run").touch(0o755)
    done = checkout("job 1", tree)
    assert done.exit_code == 0
    assert done.stdout == f"netfs://{server.address}/checkouts/job%201\n"
    assert done.stderr.startswith("5 linked; ")
    assert made("job 1") == FILES | {"run": b""}
    assert os.access(server.folder / "checkouts/job 1/run", os.X_OK)
    assert checkout("again", done.stdout.strip()).exit_code == 0
    assert made("again") == made("job 1")


def test_an_id_that_exists_is_refused_and_left_alone(checkout, tree, made):
    checkout("job1", tree)
    (tree / "more").write_bytes(b"more")
    for how in [tree], ["--definition", "-"], [tree, "--dry-run"]:
        assert "exists" in complaint(checkout("job1", *how, input=f"{ONE} x"))
    assert made("job1") == FILES
    assert checkout("job", tree).exit_code == 0


def test_an_id_taken_during_the_transfer_is_refused(
    checkout, tree, conn, made, monkeypatch
):
    async def add_and_lose_the_race(*arguments, add=transfer.add_missing):
        await add(*arguments)
        with conn:
            conn.upload("checkouts/job/theirs", io.BytesIO(b"first"))

    monkeypatch.setattr(transfer, "add_missing", add_and_lose_the_race)
    assert "exists" in complaint(checkout("job", tree))
    assert made("job") == {"theirs": b"first"}


def test_known_content_is_neither_sent_nor_stored_again(checkout, tree, server, conn):
    def sent(checkout_id):
        done = checkout(checkout_id, tree, "--json")
        return json.loads(done.stdout)["transferred_bytes"]

    with conn:
        conn.upload("elsewhere", io.BytesIO(content(LARGE)))
    (tree / "big").write_bytes(content(LARGE))
    assert sent("1") == len(b"onetwo")
    (tree / "sub").rename(tree / "renamed")
    (tree / "new").write_bytes(b"fresh")
    assert sent("2") == len(b"fresh")
    checkouts = server.folder / "checkouts"
    assert (checkouts / "1/big").samefile(checkouts / "2/big")


def test_what_is_ignored_or_cannot_be_stored_is_accounted_for(checkout, tree, made):
    (tree / ".tfsignore").write_text("sub\n.*\n")
    (tree / "link").symlink_to("a")
    done = checkout("job", tree)
    assert made("job") == {"a": b"one", "empty": b""}
    assert "skipped: link (a symlink)" in done.stderr
    assert "2 ignored" in done.stderr


def test_a_dry_run_lists_the_files_and_leaves_nothing(checkout, tree, made):
    assert "linked: sub/b c\n" in checkout("job", tree, "--dry-run").stderr
    assert made() == {}
    assert checkout("job", "--definition", "-", input=f"{ONE} a").stdout == f"{ONE} a\n"


def test_a_definition_lists_what_is_missing_until_it_is_there(checkout, conn, made):
    def upload(data):
        with conn:
            conn.upload(f"uploads/{digest(data)}", io.BytesIO(data))

    upload(b"two")
    upload(b"")
    done = checkout("job", "--definition", "-", input=definition(FILES))
    assert "lacks the content of 2 files" in complaint(done)
    assert (done.stdout, made()) == (definition({"a": b"one", "sub/é": b"one"}), {})
    done = checkout("job", "--definition", "-", "--json", input=definition(FILES))
    assert [file["path"] for file in json.loads(done.stdout)["missing"]] == [
        "a",
        "sub/é",
    ]
    upload(b"one")
    done = checkout("job", "--definition", "-", input=definition(FILES))
    assert done.stdout.endswith("/checkouts/job\n")
    assert made("job") == FILES


def test_a_definition_reads_the_same_however_it_was_saved(checkout, tree, made):
    checkout("first", tree)
    clean = definition(FILES)
    untidy = "".join(
        f" {digest(data).upper()}\t{len(data)}  ./{path} \t\n\n"
        for path, data in FILES.items()
    )
    variants = [
        clean.replace("\n", "\r\n").encode("utf-8-sig"),
        clean.replace("\n", "\r\n").encode("utf-16"),
        clean.replace("\n", "\r").rstrip().encode(),
        clean.replace("\n", "\N{NO-BREAK SPACE}\n").encode(),
        f"# a comment\n{untidy}".encode(),
    ]
    for number, variant in enumerate(variants):
        (tree / "list").write_bytes(variant)
        assert checkout(number, "--definition", tree / "list").exit_code == 0
        assert made(str(number)) == FILES


def test_a_bad_definition_is_explained_and_makes_nothing(checkout, tree, made):
    checkout("first", tree)
    before = made()
    for text, words in {
        f"{ONE} a\n{ONE} a": "line 2: 'a' is listed a second time",
        f"{ONE} a/b\r\n\r\n{digest(b'two')} 3 a//b": "line 3: 'a/b' is listed a second",
        f"{ONE} a/b\n{ONE} a": "both the file 'a' and 'a/b'",
        f"{ONE} a\n{ONE}0 b": "line 2: an earlier line gives that digest another size",
        f"{ONE} a\n{digest(b'two')} 4 b": "has 3 bytes, not 4",
        f"{ONE} ../first/a": "line 1: invalid name",
        f"{ONE} /a": "line 1: invalid name",
        f"{ONE[64:]} a": "line 1: it is not 'SHA512 SIZE PATH'",
        f"{digest(b'one')} -3 a": "line 1: it is not",
        f"{ONE}{'9' * 30} a": "line 1: it is not",
        ONE: "stdin, line 1: it is not",
        "# nothing\n": "lists no files",
        f"{ONE} é".encode("latin-1"): "save it as UTF-8",
    }.items():
        assert words in complaint(checkout("job", "--definition", "-", input=text))
    assert made() == before


def test_erase_removes_one_checkout_whole_and_frees_its_id(checkout, tree, conn, made):
    for checkout_id in "job", "job2":
        checkout(checkout_id, tree)
    with conn:
        conn.upload("checkouts/job/.gitignore", io.BytesIO(b"*"))
    assert "deleted: a\n" in checkout("--erase", "job", "--dry-run").stdout
    assert len(made("job")) == 5
    assert checkout("--erase", "job").stdout.startswith("5 deleted")
    assert made() == {f"job2/{path}": data for path, data in FILES.items()}
    assert "does not exist" in complaint(checkout("--erase", "job"))
    assert checkout("job", tree).exit_code == 0
    assert made("job") == FILES


def test_no_id_reaches_beyond_one_checkout(checkout, tree, made):
    checkout("job", tree)
    for checkout_id in "", ".", "..", "/", "job/sub", "../checkouts":
        for how in tree, "--erase":
            line = complaint(checkout(checkout_id, how))
            assert "invalid name" in line or "one segment" in line
    assert made() == {f"job/{path}": data for path, data in FILES.items()}


def test_mistaken_arguments_get_one_line(checkout, tree, tmp_path, made):
    (tmp_path / "bare").mkdir()
    assert "Give one of" in complaint(checkout("job"), 2)
    assert "Give one of" in complaint(checkout("job", tree, "--erase"), 2)
    assert "does not exist" in complaint(checkout("job", tmp_path / "absent"))
    assert "has no files" in complaint(checkout("job", tmp_path / "bare"))
    assert "not a folder" in complaint(checkout("job", tree / "a"))
    assert "cannot read" in complaint(checkout("job", "--definition", tree))
    assert made() == {}
