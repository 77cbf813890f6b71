import posixpath
from pathlib import PurePosixPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from netfs import InvalidName
from netfs.core.names import ancestors, covers, normalise, normalise_prefix
from support.data import LONGEST


@pytest.mark.parametrize(
    "name",
    [
        "a.tmp",
        "..manifest",
        "a\\b",
        " a ",
        "a/.netfs",
        ".netfs2",
        "a\nb",
        "...",
        LONGEST,
    ],
)
def test_odd_names_are_ordinary(name):
    assert normalise(name) == normalise(name.encode()) == name


def test_empty_and_dot_segments_are_dropped():
    assert normalise("./a//b/./c") == normalise(PurePosixPath("a/b/c")) == "a/b/c"


@pytest.mark.parametrize(
    ("name", "why"),
    [
        ("", "empty"),
        ("./.", "empty"),
        ("/a", "starts or ends"),
        ("a/", "starts or ends"),
        ("a/../b", r"'\.\.'"),
        ("a\0", "NUL"),
        (LONGEST + "x", "255 bytes"),
        ("a/" * 1024 + "a", "2048 bytes"),
        ("./.NetFS/x", "reserved"),
        (b"\xff", "UTF-8"),
        ("\ud800", "UTF-8"),
        (7, "not int"),
    ],
)
def test_refusals_name_their_cause(name, why):
    with pytest.raises(InvalidName, match=why) as caught:
        normalise(name)
    assert isinstance(caught.value, ValueError)
    assert str(caught.value).isprintable()


def test_the_longest_name_is_accepted():
    assert len(normalise("a/" * 1023 + "aa")) == 2048


segments = st.sampled_from(["", ".", "..", ".netfs", ".NETFS", "a", "é"]) | st.text()


@given(st.lists(segments, max_size=5).map("/".join))
def test_an_accepted_name_stays_inside_and_is_canonical(name):
    try:
        canonical = normalise(name)
    except InvalidName:
        return
    assert normalise(canonical) == canonical
    assert posixpath.normpath(f"/root/{name}") == f"/root/{canonical}"
    assert canonical.split("/")[0].lower() != ".netfs"


def test_a_prefix_matches_whole_segments():
    assert [covers("a", name) for name in ("a", "a/b", "ab")] == [True, True, False]
    assert covers("", "a")
    assert [normalise_prefix(p) for p in ("", "/", ".", "a/")] == ["", "", "", "a"]
    assert list(ancestors("a/b/c")) == ["a", "a/b"]
