import numpy as np
import pytest

from swapmeet.peer.storage.blocks.scanning import Contents

MIB = 1 << 20


@pytest.mark.parametrize(
    ("foreign", "stretches"),
    [
        ([], []),
        ([3], []),
        ([3, 5, 7], []),
        ([0, 1], [(0, 3)]),
        ([2, 4, 5, 9, 20, 21, 23, 30], [(1, 7), (19, 25)]),
        ([5000, 5001], [(4999, 5003)]),
    ],
)
def test_only_runs_with_two_foreign_blocks_side_by_side_are_searched(foreign, stretches):
    nothing = np.zeros(0, bool)
    contents = Contents(nothing, nothing, nothing, np.array(foreign, np.int32))
    assert contents.unexplained(MIB) == [range(start * MIB, end * MIB) for start, end in stretches]
