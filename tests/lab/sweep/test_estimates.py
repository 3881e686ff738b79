import math
from statistics import stdev

import pytest

from swapmeet.lab.sweep.estimates import estimate


@pytest.mark.parametrize(("count", "quantile"), [(2, 12.706), (3, 4.303), (10, 2.262), (61, 2.0)])
def test_the_margin_follows_students_table(count, quantile):
    margin = quantile * stdev(range(count)) / math.sqrt(count)
    assert estimate(enumerate(range(count))) == pytest.approx(((count - 1) / 2, margin), rel=1e-3)


def test_repeats_of_a_seed_are_one_sample():
    assert estimate([(0, 1), (0, 3), (1, 6)]) == estimate([(0, 2), (1, 6)])
    assert estimate([(0, 2), (0, 6)]) == estimate([(0, 2), (1, 6)])
    assert math.isnan(estimate([(0, 2)]).margin)
