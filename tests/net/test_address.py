import pytest

import netfs
from netfs.net.address import parse_address, parse_addresses


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("files", "files:14000"),
        (" files.example:81 ", "files.example:81"),
        ("::1", "[::1]:14000"),
        ("[::1]", "[::1]:14000"),
        ("[::1]:81", "[::1]:81"),
    ],
)
def test_addresses(text, expected):
    assert str(parse_address(text)) == expected


@pytest.mark.parametrize("text", ["", ":1", "a:", "a:0", "a:65536", "a:b", "x://a:1"])
def test_bad_addresses(text):
    with pytest.raises(netfs.InvalidArgument):
        parse_addresses(text)
