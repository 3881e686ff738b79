"""Our matrix-times-blocks against ISA-L's (Debian's libisal2). Exits 1 if it misses the target.

Both get the same blocks and must give the same bytes. ISA-L's time includes making its tables, and
ours includes checking the arguments and allocating the result. They take turns, so a busy machine
slows both, and the ratio is the median over those turns.
"""

import ctypes
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np

from swapmeet.protocol.coding import KERNEL, multiply

TARGET_RATIO = 0.9
TARGET_SHAPE = (32, 128, 65536)
OTHER_SHAPES = [(26, 128, 65536), (3, 102, 65536), (26, 128, 128)]
TURNS = 41

Rows = np.ndarray | Sequence[np.ndarray]


def isal_multiplier(
    library: ctypes.CDLL, weights: np.ndarray, rows: Rows
) -> Callable[[], np.ndarray]:
    outputs, sources = weights.shape
    length = len(rows[0])
    product = np.empty((outputs, length), np.uint8)
    tables = ctypes.create_string_buffer(32 * weights.size)
    coefficients = weights.tobytes()
    source_pointers, output_pointers = (
        (ctypes.c_void_p * len(matrix))(*(row.ctypes.data for row in matrix))
        for matrix in (rows, product)
    )

    def run() -> np.ndarray:
        library.ec_init_tables(sources, outputs, coefficients, tables)
        library.ec_encode_data(length, sources, outputs, tables, source_pointers, output_pointers)
        return product

    return run


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def compare(library: ctypes.CDLL, shape: tuple[int, int, int]) -> float:
    """Print a line for each way that blocks may lie in memory, and return the worse ratio."""
    outputs, sources, length = shape
    rng = np.random.default_rng(0)
    weights = rng.integers(256, size=(outputs, sources), dtype=np.uint8)
    matrix = rng.integers(256, size=(sources, length), dtype=np.uint8)
    ratios = []
    for layout, rows in [("one array", matrix), ("separate", [row.copy() for row in matrix])]:
        runs = (lambda rows=rows: multiply(weights, rows), isal_multiplier(library, weights, rows))
        if not np.array_equal(runs[0](), runs[1]()):
            sys.exit(f"the {KERNEL} kernel and ISA-L disagree on {shape}")
        turns = np.array([[seconds(run) for run in runs] for _ in range(TURNS)])
        ours, theirs = weights.size * length / np.median(turns, axis=0) / 1e9
        ratios.append(np.median(turns[:, 1] / turns[:, 0]))
        speeds = f"{ours:9.1f} {theirs:9.1f} {ratios[-1]:6.2f}"
        print(f"{outputs:7} {sources:7} {length:7}  {layout:9} {speeds}")
    return min(ratios)


def main() -> int:
    try:
        library = ctypes.CDLL("libisal.so.2")
    except OSError:
        sys.exit("needs libisal.so.2, from the Debian package libisal2")
    print("Multiply-adds, in GB/s on one core")
    print(f"outputs sources   bytes  blocks    {KERNEL:>9}     ISA-L  ratio")
    ratio = compare(library, TARGET_SHAPE)
    for shape in OTHER_SHAPES:
        compare(library, shape)
    met = ratio >= TARGET_RATIO
    verdict = "met" if met else "MISSED"
    print(f"{ratio:.2f} x ISA-L on the first shape: the target of {TARGET_RATIO} is {verdict}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
