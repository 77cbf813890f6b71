"""Ignore rules, with git itself as the judge."""

import codecs
import os
import random
import re
import subprocess

import pytest

from netfs.errors import InvalidArgument
from netfs.trees.filestores.local import LocalFileStore
from netfs.trees.filestores.memory import MemoryFileStore
from netfs.trees.ignores import IgnoreRules
from support import programs

FILES = [
    *("b", "ab", "B", "x.log", ".x", "a/a", "a/x.log", "a/b/a", "a/b/b/x.log", "c/a/b"),
    *("a ", " b", "a b", "a\\", "\t", "Icon", "Icon\r", "é", "!a", "#a", "[", "*"),
]
#: The root's .gitignore, and then that of the folder "a".
TABLE = [
    [b"*.log\n!/x.log\n"],
    [b"b/\n"],
    [b"/b\n"],
    [b"a/b\n"],
    [b"**/b\n"],
    [b"a/**\n!a/a\n"],
    [b"a/**/x.log\n"],
    [b"a/\n!a/a\n"],
    [b"a/*\n!a/b\n"],
    [b"*\n!*/\n!*.log\n"],
    [b"?\n"],
    [b"??\n"],
    [b"[a-c]\n[!a]b\n"],
    [b"[[:upper:]]\n"],
    [b"[\n!\n/\n"],
    [b"#a\n!a\n"],
    [b"\\#a\n\\!a\n\\*\n"],
    [b"b  \na\\ \n"],
    [b" b\nab\t\n"],
    [b"\t\n"],
    [b"a\\\n"],
    [b"a\\\\ \n"],
    [b"a//\n"],
    [b"***/b\n"],
    [b"Icon\r\r\n"],
    [b"b\rab\r"],
    [b"b\r\n*.log\r\n"],
    [codecs.BOM_UTF8 + b"b\r\nab"],
    ["é\n".encode()],
    ["é\n".encode("latin-1")],
    [b"*.log\n", b"!x.log\n"],
    [b"!x.log\n", b"*.log\n"],
    [b"", b"/a\nb/b\n"],
    [b"/a\n", b"!*\n"],
    [b"", codecs.BOM_UTF8 + b"*\r\n"],
    [b".gitignore\n", b"a\n"],
]


def write(root, files):
    for path, data in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(data)


@pytest.fixture
def git(tmp_path):
    """Runs git in an empty repository, without anyone's settings."""
    program = programs.require("git")
    env = {"HOME": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}

    def git(*words, **how):
        command = [program, "-c", "core.ignoreCase=false", *words]
        done = subprocess.run(
            command, cwd=tmp_path, env=env, capture_output=True, **how
        )
        assert done.returncode == 0, done.stderr
        return set(done.stdout.decode().split("\0")) - {""}

    git("init", "--quiet", "--template=")
    return git


async def kept(files, *global_ignores):
    store = MemoryFileStore()
    for path, data in files.items():
        store.write(path, data)
    return set((await store.scan(IgnoreRules(global_ignores))).files)


async def test_a_scan_of_a_folder_lists_what_git_lists(git, tmp_path, closing):
    for number, texts in enumerate(TABLE):
        ignores = dict(zip([".gitignore", "a/.gitignore"], texts, strict=False))
        write(tmp_path / str(number), dict.fromkeys(FILES, b"") | ignores)
    ours = (
        await closing(LocalFileStore(str(tmp_path))).scan(IgnoreRules())
    ).files.keys()
    theirs = git("ls-files", "-z", "--others", "--exclude-standard")
    assert [(TABLE[int(p.partition("/")[0])], p) for p in ours ^ theirs] == []
    assert len(TABLE) < len(theirs) < len(TABLE) * len(FILES)


def random_line(chance):
    words = [*"aabb**///?[]\\ !#\r\té-", "**", "***", "[ab]", "[!a]", "\\ ", ".log"]
    while True:
        line = "".join(chance.choices(words, k=chance.randint(1, 4)))
        # Against its own manual, git lets the stars of "a**/b" cross folders.
        if not re.search(r"[^/*]\*\*+(\\?/|\s*$)", line):
            return chance.choice(["", "", "!"]) + line + chance.choice(["\n", "\r\n"])


def test_random_nested_patterns_cover_what_git_ignores(git, tmp_path):
    chance, rules, texts, paths = random.Random(0), IgnoreRules(), {}, []
    for case in range(300):
        for folder in f"{case}", f"{case}/a":
            text = "".join(random_line(chance) for _ in range(3)).encode()
            texts[folder] = text = chance.choice([b"", codecs.BOM_UTF8]) + text
            write(tmp_path / folder, {".gitignore": text})
            rules.add(folder, text, folder)
        paths += [f"{case}/{path}" for path in FILES]
    asked = "\0".join(paths).encode()
    theirs = git("check-ignore", "-z", "--no-index", "--stdin", input=asked)
    for path in paths:
        case = path.partition("/")[0]
        assert rules.covers(path) == (path in theirs), (texts[case], texts[f"{case}/a"])
    assert len(paths) / 20 < len(theirs) < len(paths) / 2


async def test_global_ignores_rank_lowest_like_gits_excludes_file(git, tmp_path):
    patterns = ["*.log", "/b", "c/", "!ab"]
    files = dict.fromkeys(FILES, b"") | {".gitignore": b"ab", "a/.gitignore": b"!/x*"}
    write(tmp_path, files | {".git/global": "\n".join(patterns).encode()})
    excludes = f"core.excludesFile={tmp_path}/.git/global"
    theirs = git("-c", excludes, "ls-files", "-z", "--others", "--exclude-standard")
    assert await kept(files, *patterns) == theirs
    assert theirs & {"x.log", "a/x.log", "ab"} == {"a/x.log"}


async def test_a_tfsignore_continues_the_gitignore_beside_it(git, tmp_path):
    first, second = b"*.log\n!b\n.*ignore", codecs.BOM_UTF8 + b"!/x.log\nb\n"
    files = dict.fromkeys(FILES, b"")
    write(tmp_path, files | {".gitignore": first + b"\n" + second[3:]})
    theirs = git("ls-files", "-z", "--others", "--exclude-standard")
    assert await kept(files | {".gitignore": first, ".tfsignore": second}) == theirs
    assert theirs & {"x.log", "b"} == {"x.log"}


async def test_an_ignore_file_that_is_a_symlink_is_not_followed(tmp_path, closing):
    write(tmp_path, {"patterns": b"*\n"})
    (tmp_path / ".gitignore").symlink_to("patterns")
    listing = await closing(LocalFileStore(str(tmp_path))).scan(IgnoreRules())
    assert (list(listing.files), list(listing.special)) == (
        ["patterns"],
        [".gitignore"],
    )


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        ([], set()),
        (["*", "!*/", "!config"], set()),
        (["!.*"], set()),
        (["!.git"], {".git/config", "sub/.git"}),
        (["!/.git/", "!.netfs"], {".git/config"}),
    ],
)
async def test_git_state_is_kept_only_by_name_and_ours_never(patterns, expected):
    files = dict.fromkeys([".git/config", "sub/.git", "sub/.netfs/config"], b"")
    assert await kept(files, *patterns) == expected


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
async def test_an_ignore_file_that_windows_saved_reads_like_a_clean_one(encoding):
    files = {".gitignore": "é\r\n.*\r\n".encode(encoding), "é": b"", "b": b""}
    assert await kept(files) == {"b"}


async def test_an_ignore_file_that_is_not_text_is_refused_by_name():
    with pytest.raises(InvalidArgument, match=r"'a/\.tfsignore' is not UTF-8"):
        await kept({"a/.tfsignore": bytes(8)})


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (b"  b", "blanks"),
        (b"b\t", "blanks"),
        ("b\N{NO-BREAK SPACE}".encode(), "blanks"),
        (b"# old Mac\rb\r", "carriage return"),
        (b"caf\xe9", "not UTF-8"),
    ],
)
def test_a_line_that_will_not_do_what_it_seems_to_is_pointed_out(caplog, line, words):
    IgnoreRules().add("", b"a\n" + line + b"\n" + line, "'.gitignore'")
    (message,) = caplog.messages
    assert message.startswith("'.gitignore', line 2: ")
    assert words in message


def test_usual_lines_draw_no_warning(caplog):
    IgnoreRules().add(
        "", b"b  \r\n\t\n  # note\na\\ \nIcon\r\r\nIcon[\r]\n# caf\xe9\n", "x"
    )
    assert caplog.messages == []
