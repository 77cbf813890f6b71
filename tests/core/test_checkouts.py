"""A checkout's definition, read in pieces."""

import pytest

from netfs.core.checkouts import DefinitionParser
from netfs.errors import InvalidArgument

ONE = "1" * 128


def parse(*pieces):
    parser = DefinitionParser("it")
    for piece in pieces:
        parser.feed(piece)
    return parser.finish()


def test_files_and_line_numbers_do_not_depend_on_where_the_text_is_cut():
    text = f"# note\r\n{ONE} 3 a\r\r\n{ONE} 3 b\n"
    for at in range(len(text) + 1):
        assert parse(text[:at], "", text[at:]) == [(ONE, 3, "a"), (ONE, 3, "b")]
        with pytest.raises(InvalidArgument, match=r"^it, line 5: "):
            parse(text[:at], text[at:], "bad")


def test_only_a_comment_can_be_endless():
    assert parse(" #", *["x" * 50_000] * 3, f"\n{ONE} 3 a") == [(ONE, 3, "a")]
    with pytest.raises(InvalidArgument, match="line 2: it is too long"):
        parse("\n", *["x" * 50_000] * 3)
