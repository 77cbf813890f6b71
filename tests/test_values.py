"""Addresses, units, stamps and errors."""

import datetime
import pickle

import pytest

import netfs
from netfs import errors
from netfs.core import stamps
from netfs.net.address import parse_address, parse_addresses
from netfs.util import units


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


def test_units():
    sizes = [units.parse_size(v) for v in (7, "10k", "1.5 GiB", "2GB")]
    assert sizes == [7, 10240, 3 << 29, 2 * 10**9]
    times = [0.25, "500ms", "10 min", datetime.timedelta(hours=1)]
    assert [units.parse_duration(v) for v in times] == [0.25, 0.5, 600, 3600]
    assert units.parse_count("10,000") == 10000
    assert [units.format_size(v) for v in (0, 1536, 1 << 40)] == [
        "0 B",
        "1.5 KiB",
        "1 TiB",
    ]


@pytest.mark.parametrize("value", ["", "-1", "nan", "1e9", "ten", "1,5", None, True])
@pytest.mark.parametrize(
    "parse", [units.parse_size, units.parse_duration, units.parse_count]
)
def test_bad_amounts(parse, value):
    with pytest.raises(netfs.InvalidArgument):
        parse(value)


def test_stamps_order_adoption_below_edits_below_commits():
    clock = stamps.Clock()
    first = clock.stamp("")
    edited = stamps.just_above(first, "f" * 128)
    ranked = [
        stamps.adopted(1, "f" * 128),
        stamps.adopted(2**62, "0" * 128),
        first,
        edited,
        stamps.just_above(edited, "0" * 128),
        clock.stamp(""),
    ]
    assert sorted(set(ranked)) == ranked


def test_a_stamp_is_above_one_from_the_future():
    future = "17" + "f" * 31
    assert stamps.Clock().stamp(future) > future


def test_an_error_has_a_cause_and_an_operation_even_after_pickling():
    error = errors.during(netfs.DownloadFailed, netfs.NotFound("gone"))
    for each in (error, pickle.loads(pickle.dumps(error))):
        assert isinstance(each, netfs.NotFound)
        assert isinstance(each, netfs.DownloadFailed)
        assert str(each) == "gone"
