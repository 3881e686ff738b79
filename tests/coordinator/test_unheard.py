import random
from collections import Counter

import pytest

from swapmeet.coordinator.membership.unheard import Unheard
from swapmeet.protocol.errors import MessageError
from swapmeet.protocol.wire.arrays import to_gaps
from swapmeet.protocol.wire.records import Span


@pytest.mark.parametrize("seed", range(20))
def test_it_counts_what_two_missed_and_none_heard_in_any_order(seed):
    dice, unheard, missed, heard = random.Random(seed), Unheard(), Counter(), set()
    for _ in range(12):
        first, count = dice.randrange(40), dice.randrange(15)
        lost = [n for n in range(count) if dice.random() < 0.6]
        unheard.add(Span(0, 0, first, count, to_gaps(lost) if lost else []))
        missed.update(first + n for n in lost)
        heard |= {first + n for n in range(count) if n not in lost}
        assert len(unheard) == sum(missed[each] > 1 for each in missed.keys() - heard)


def test_a_span_cannot_miss_what_lies_outside_it():
    with pytest.raises(MessageError):
        Unheard().add(Span(0, 0, 10, 3, [1, 1]))
