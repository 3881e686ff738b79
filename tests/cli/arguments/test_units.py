import click
import pytest

from swapmeet.cli.arguments.units import RATE, SIZE


@pytest.mark.parametrize(
    ("text", "size"),
    [("0", 0), ("64KiB", 65536), ("10 MB", 10**7), ("1.5g", 3 << 29), (".5k", 512), ("2MB/s", 2e6)],
)
def test_sizes_as_people_type_them(text, size):
    assert SIZE.convert(text, None, None) == size


@pytest.mark.parametrize("text", ["", "-1", "1,000", "1e3", "10Mb", "1.000", "1,5MB", "k", "inf"])
def test_anything_else_is_refused_with_examples(text):
    with pytest.raises(click.BadParameter, match="64KiB"):
        SIZE.convert(text, None, None)


@pytest.mark.parametrize(
    "text", ["10Mb/s", "10Mb", "10 Mbit/s", "10Mbps", "10mbps", "10\u00a0megabits/sec", "1.25MB/s"]
)
def test_bits_mean_bits(text):
    assert RATE.convert(text, None, None) == 1_250_000


@pytest.mark.parametrize("text", ["10MB", "10mb", "10MBps", "10 000 000", "10 megabytes / s"])
def test_bytes_mean_bytes(text):
    assert RATE.convert(text, None, None) == 10_000_000


@pytest.mark.parametrize("text", ["10mb/s", "100kb/s", "10MBPS"])
def test_a_rate_that_may_be_either_is_refused(text):
    with pytest.raises(click.BadParameter, match="bits or bytes"):
        RATE.convert(text, None, None)
