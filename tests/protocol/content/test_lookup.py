import numpy as np
import pytest

from swapmeet.protocol.content.lookup import Lookup


@pytest.mark.parametrize("keys_are_short", [True, False])
@pytest.mark.parametrize(("count", "kinds"), [(2, 2), (9, 9), (10_000, 3), (10_000, 6000)])
def test_the_first_block_with_each_hash_is_found(count, kinds, keys_are_short):
    rng = np.random.default_rng(0)
    pool = rng.integers(0, 256, (kinds, 32), np.uint8)
    if not keys_are_short:
        pool[1, :8] = pool[0, :8]
    chosen = np.append([0, 1], rng.integers(0, kinds, count - 2))
    hashes, firsts = pool.view("V32")[chosen, 0], {}
    expected = [firsts.setdefault(kind, block) for block, kind in enumerate(chosen.tolist())]
    lookup = Lookup(hashes)
    assert lookup.keys_are_short == keys_are_short
    assert lookup.first_twin.tolist() == expected
    for position in (None, 0, 1, 2):
        assert lookup.candidates(hashes[1:], position).tolist() == expected[1:]
    assert lookup.candidates(hashes, None).tolist() == expected
    strangers = np.frombuffer(bytes(32) + b"\xff" * 32, "V32")
    assert set(lookup.candidates(strangers, 0).tolist()) <= set(expected)
