import datetime

import pytest

import netfs
from netfs.util import units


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
