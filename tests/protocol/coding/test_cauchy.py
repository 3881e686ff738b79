import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.protocol.coding import cauchy


@given(count=st.integers(1, 255), seed=st.integers(0, 1000))
def test_any_symbols_as_many_as_the_originals_give_them_back(count, seed):
    rng = np.random.default_rng(seed)
    originals = rng.integers(256, size=(count, 5), dtype=np.uint8)
    symbols = np.vstack([originals, cauchy.parity(originals, range(count, 256))])
    arrived = {index: symbols[index].tobytes() for index in rng.permutation(256)[:count].tolist()}
    assert b"".join(cauchy.recover(arrived, count)) == originals.tobytes()
