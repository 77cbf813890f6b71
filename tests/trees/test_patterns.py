"""Single patterns: what they match, going by git, and how long that takes."""

import itertools
import os
import random
import re
import subprocess

import pytest

from netfs.trees.ignores import IgnoreRules
from netfs.trees.patterns import Pattern
from support import programs

CLASSES = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit"
BRACKETS = [
    *(f"[[:{name}:]]" for name in [*CLASSES.split(), "nothing", ""]),
    *("[]]", "[!]]", "[^a]", "[]-a]", "[a-]", "[-a]", "[z-a]", "[a-c-e]", "[+-0]"),
    *(r"[\]]", r"[a\-c]", r"[A-\]]", r"[\a-c]", "[a", "[]", "[!]", "[a-\\", "[/]"),
    *("[[:]", "[[:a]", "[[:digit:]-z]", "[a[:digit:]]", "[![:alpha:]]", "[[:digit:]"),
    *("[&&~~||]", "[[]", "[a-[:digit:]]", "[!-]", "[--0]", "[é]?"),
]


def disagreements(place, lines, names):
    """Return the lines and names about which git thinks otherwise."""
    rules = IgnoreRules()
    for number, line in enumerate(lines):
        (place / str(number)).mkdir()
        (place / str(number) / ".gitignore").write_bytes(line.encode())
        rules.add(str(number), line.encode(), "a test")
    paths = {
        f"{number}/{name}": (line, name)
        for number, line in enumerate(lines)
        for name in names
    }
    git, env = programs.require("git"), {"HOME": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    for words, asked in [
        (["init", "--quiet", "--template="], ""),
        (["check-ignore", "-z", "--no-index", "--stdin"], "\0".join(paths)),
    ]:
        command = [git, "-c", "core.ignoreCase=false", *words]
        output = subprocess.check_output(
            command, cwd=place, env=env, input=asked.encode()
        )
    theirs = set(output.decode().split("\0"))
    return [
        case for path, case in paths.items() if rules.covers(path) != (path in theirs)
    ]


def test_brackets_match_the_bytes_that_they_match_in_git(tmp_path):
    names = [chr(code) for code in range(1, 128) if chr(code) not in "./"]
    assert disagreements(tmp_path, BRACKETS, [*names, "é", "a]", "d]"]) == []


def test_stars_match_what_they_match_in_git(tmp_path):
    chance, words = random.Random(0), [*"aab**?//", "**/", "/**", "\\/", "[!a]"]
    lines = ["".join(chance.choices(words, k=chance.randint(2, 7))) for _ in range(200)]
    # Against its own manual, git lets the stars of "a**/b" cross folders.
    lines = [line for line in lines if not re.match(r"[ab/]*[ab]\*\*", line)]
    names = [
        "/".join(segments)
        for depth in (1, 2, 3)
        for segments in itertools.product(["a", "b", "aba"], repeat=depth)
    ]
    names += ["a/b/a/b/a", "aabab/b/b/ab", "a\nb/a"]
    assert disagreements(tmp_path, lines, names) == []


# Sizes at which even quadratic time would run into the limit.
@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    ("line", "unit", "ending"),
    [
        (b"*a" * 12 + b"*b", b"a", b"b"),
        (b"*?" * 12 + b"b", b"a", b"b"),
        (b"/" + b"*[a-c]" * 12 + b"*d", b"a", b"d"),
        (b"a**" * 12 + b"b", b"a", b"b"),
        (b"**/" * 12 + b"b", b"a/", b"b"),
        (b"**/a/" * 12 + b"b", b"a/", b"b"),
        (b"**\\/" * 12 + b"b", b"a/", b"b"),
        (b"**/*a*a*/*a*/" * 6 + b"**/b", b"aaaa/", b"b"),
    ],
)
def test_no_pattern_takes_more_than_linear_time(line, unit, ending):
    pattern, start = Pattern(line), unit * (400_000 // len(unit))
    assert not pattern.matches(start + b"x", False)
    assert pattern.matches(start + ending, False)


@pytest.mark.timeout(60)
@pytest.mark.parametrize("unit", [b"*a", b"[[:", b"[", b"**/", b"\\"])
def test_a_huge_pattern_is_read_in_linear_time(unit):
    assert not Pattern(unit * 100_000 + b"x]").matches(b"a/b", False)
