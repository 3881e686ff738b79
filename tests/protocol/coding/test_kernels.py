import os
import platform
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from swapmeet.protocol.coding import kernels

GUARD = 0xA5


@pytest.fixture
def native(need):
    need("cc", "gcc")
    return kernels.available()["portable"]


def import_with(choice, then="print(coding.KERNEL)"):
    return subprocess.run(
        [sys.executable, "-c", f"import sys; from swapmeet.protocol import coding; {then}"],
        env=os.environ | {"SWAPMEET_KERNEL": choice},
        capture_output=True,
        text=True,
    )


def zeros(*shape):
    return np.zeros(shape, np.uint8)


def test_the_fastest_kernel_is_the_default():
    speeds = ["avx2", "ssse3", "neon", "portable", "numpy"]
    assert import_with("").stdout.strip() == min(kernels.available(), key=speeds.index)


@pytest.mark.usefixtures("native")
def test_every_kernel_that_the_processor_can_run_is_available():
    if sys.platform != "linux" or platform.machine() not in ("x86_64", "aarch64"):
        pytest.skip("needs the processor's flags from 64-bit Linux")
    flags = Path("/proc/cpuinfo").read_text().split()
    names = {"avx2": "avx2", "ssse3": "ssse3", "asimd": "neon"}
    expected = [name for flag, name in names.items() if flag in flags]
    assert list(kernels.available()) == [*expected, "portable", "numpy"]


def test_the_environment_forces_a_kernel():
    assert import_with("numpy").stdout.strip() == "numpy"


def test_an_unknown_kernel_is_refused_with_the_choices():
    complaint = import_with("abacus").stderr.splitlines()[-1]
    assert all(word in complaint for word in ["InputError", "abacus", *kernels.available()])


def test_galois_is_not_imported():
    assert import_with("", then="print('galois' in sys.modules)").stdout.strip() == "False"


def test_every_pair_of_elements_multiplies_as_in_galois(kernel, product):
    elements = np.arange(256, dtype=np.uint8)
    table = zeros(256, 256)
    kernel.multiply(elements[:, None], elements[None], table)
    assert np.array_equal(table, product(elements[:, None], elements[None]))


def test_any_length_and_alignment_leaves_the_guard_bytes_alone(kernel, product, random, rng):
    for length in [*range(200), 8191, 8192, 8193, 8192 + 47, 2 * 8192 + 65]:
        outputs, sources = rng.integers(1, 10), rng.integers(1, 20)
        weights, rows = random(outputs, sources), random(sources, length)
        shifts = rng.integers(64, size=sources)
        buffers = tuple(
            memoryview(bytes(int(shift)) + row.tobytes())[shift:]
            for shift, row in zip(shifts, rows, strict=True)
        )
        start = 64 + rng.integers(64)
        end = start + outputs * length
        arena = np.full(end + 64, GUARD, np.uint8)
        kernel.multiply(weights, buffers, arena[start:end].reshape(outputs, length))
        assert np.array_equal(arena[start:end], product(weights, rows).ravel()), length
        assert (arena[:start] == GUARD).all() and (arena[end:] == GUARD).all(), length


@pytest.mark.parametrize(
    ("method", "arguments", "error"),
    [
        ("multiply", (zeros(2, 3), zeros(3, 8), zeros(1, 8)), ValueError),
        ("multiply", (zeros(2, 3), zeros(3, 8), zeros(2, 9)), ValueError),
        ("multiply", (zeros(2, 3), zeros(2, 8), zeros(2, 8)), ValueError),
        ("multiply", (zeros(2, 3), zeros(3, 8), zeros(2, 16)[:, ::2]), ValueError),
        ("multiply", (zeros(6), zeros(3, 8), zeros(2, 8)), TypeError),
        ("multiply", (zeros(2, 3), zeros(24), zeros(2, 8)), TypeError),
        ("multiply", (zeros(2, 3), None, zeros(2, 8)), TypeError),
        ("row_reduce", (np.broadcast_to(zeros(2, 2), (2, 2)),), ValueError),
        ("row_reduce", (np.zeros((2, 2)),), TypeError),
        ("extend", (bytes(5), 4, np.ones(4, bool), zeros(4)), ValueError),
        ("extend", (b"", 0, np.ones(0, bool), zeros(0)), ValueError),
        ("extend", (b"", 4, np.ones(5, bool), zeros(5)), ValueError),
        ("extend", (b"", 4, np.arange(4), zeros(4)), TypeError),
        ("extend", (bytearray(4), 4, np.ones(4, bool), zeros(4)), TypeError),
    ],
)
def test_the_extension_checks_its_own_arguments(native, method, arguments, error):
    with pytest.raises(error):
        getattr(native, method)(*arguments)


def test_the_extension_stays_within_a_basis_that_is_not_reduced(native, random):
    for density in (0, 0.05, 1):
        basis = random(50, 40, density=density).tobytes()
        extended = native.extend(basis, 40, np.ones(40, bool), random(40))
        assert len(extended) - len(basis) in (0, 40)


def test_buffers_are_given_back_after_success_and_failure(native):
    rows = (bytearray(8), bytearray(8))
    native.multiply(zeros(1, 2), rows, zeros(1, 8))
    native.extend(b"", 8, np.ones(8, bool), rows[0])
    with pytest.raises(ValueError):
        native.multiply(zeros(1, 3), (*rows, bytes(7)), zeros(1, 8))
    with pytest.raises(ValueError):
        native.extend(b"", 8, np.ones(7, bool), rows[0])
    for row in rows:
        row.clear()  # raises BufferError while a buffer is lent


def test_other_threads_run_during_bulk_work(native):
    """With the GIL held, no thread could see the product begun and not yet finished."""
    product = zeros(1, 1 << 22)
    rows = (bytes([1]) * product.size,) * 15
    deadline = time.monotonic() + 20
    seen_midway = False
    while not seen_midway and time.monotonic() < deadline:
        product[:] = 0
        worker = threading.Thread(target=native.multiply, args=(zeros(1, 15) + 1, rows, product))
        worker.start()
        while worker.is_alive():
            seen_midway |= (product[0, 0], product[0, -1]) == (1, 0)
    assert seen_midway
