"""The C and the NumPy rolling hash agree with the definition, at every length and alignment."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.protocol.content import rolling, rolling_fallback


@pytest.fixture(params=["_rolling", "rolling_fallback"], scope="module")
def kernel(request):
    module = pytest.importorskip(f"swapmeet.protocol.content.{request.param}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rolling, "find", module.find)
        patch.setattr(rolling, "hash_blocks", module.hash_blocks)
        yield module


def by_definition(block):
    total = 0
    for start in range(0, len(block) - 3, 4):
        word = int.from_bytes(block[start : start + 4], "little")
        total = (total + word) * rolling_fallback.BASE % 2**64
    return total.to_bytes(8)


@given(st.binary(max_size=300), st.integers(16, 90))
def test_whole_blocks_hash_as_defined(kernel, content, size):
    blocks = [content[start : start + size] for start in range(0, len(content) - size + 1, size)]
    assert kernel.hash_blocks(content, size) == b"".join(map(by_definition, blocks))


@given(st.integers(16, 90), st.integers(0, 200), st.integers(0, 20), st.integers(0, 99))
def test_a_block_is_found_exactly_where_it_first_is(kernel, size, before, after, seed):
    rng = np.random.default_rng(seed)
    content = memoryview(rng.bytes(3 * size))
    hashes = rolling.rolling_hashes(content, size, rolling.rolling_bytes(3, size))
    table = rolling.RollingTable(hashes, np.array([False, True, True]), size)
    searched = bytes(content[:size]) + rng.bytes(before) + content[size : 2 * size + after]
    assert table.first_candidate(memoryview(searched)) == size + before
    assert table.first_candidate(memoryview(searched)[: 2 * size + before - 1]) is None
