import subprocess
from pathlib import Path

import numpy as np
import pytest

from swapmeet.protocol.coding import kernels

NATIVE = Path(__file__).parents[3] / "protocol" / "coding" / "native"


@pytest.fixture(params=kernels.available())
def kernel(request, monkeypatch):
    """Each kernel in turn, made the one in use."""
    monkeypatch.setattr(kernels, "active", kernels.available()[request.param])
    return kernels.active


@pytest.fixture(scope="session")
def field():
    """The oracle. Its pure Python mode is slower per element, but has nothing to compile."""
    import galois

    return galois.GF(2**8, irreducible_poly=0x11D, compile="python-calculate")


@pytest.fixture(scope="session")
def product(field):
    """The matrix product, from the oracle's multiplication table."""
    table = np.asarray(np.multiply.outer(field.elements, field.elements), np.uint8)
    return lambda left, right: np.bitwise_xor.reduce(table[left[:, :, None], right], axis=1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def random(rng):
    """`random(*shape, density=1)` gives field elements, of which only a share may be nonzero."""

    def draw(*shape, density=1.0):
        return rng.integers(256, size=shape, dtype=np.uint8) * (rng.random(shape) < density)

    return draw


@pytest.fixture(scope="session")
def compile_native():
    """`compile_native(command, output, *more)` builds the C that does not need Python's headers."""
    sources = [path for path in NATIVE.glob("*.c") if path.stem not in ("arrays", "module")]
    warnings = ["-Wall", "-Wextra", "-Werror"]

    def build(command, output, *more):
        subprocess.run(
            [*command, *warnings, f"-I{NATIVE}", *sources, *more, "-o", output], check=True
        )
        return output

    return build
