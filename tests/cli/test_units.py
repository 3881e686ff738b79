import click
import pytest

from swapmeet.cli.units import SIZE


@pytest.mark.parametrize(
    ("text", "size"),
    [("0", 0), ("64KiB", 65536), ("10 MB", 10**7), ("1.5g", 3 << 29), (".5k", 512), ("2MB/s", 2e6)],
)
def test_sizes_as_people_type_them(text, size):
    assert SIZE.convert(text, None, None) == size


@pytest.mark.parametrize("text", ["", "-1", "1,000", "1e3", "10Mbit", "k", "inf"])
def test_anything_else_is_refused_with_examples(text):
    with pytest.raises(click.BadParameter, match="64KiB"):
        SIZE.convert(text, None, None)
