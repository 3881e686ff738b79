import doctest
import itertools
import tracemalloc

import numpy as np
import pytest

from swapmeet.protocol.coding import matrices, multiply, row_reduce, solve

pytestmark = pytest.mark.usefixtures("kernel")


def test_the_examples_run():
    results = doctest.testmod(matrices)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("density", [1, 0.1, 0])
def test_products_agree_with_galois(product, random, density):
    for outputs, sources, length in [
        *itertools.product([0, 1, 6], [0, 1, 9], [0, 1, 70]),
        (26, 128, 128),
        (3, 102, 9000),
    ]:
        weights, rows = random(outputs, sources, density=density), random(sources, length)
        assert np.array_equal(multiply(weights, rows), product(weights, rows))


def test_rows_may_be_any_mix_of_buffers(random):
    weights, rows = random(3, 5), random(5, 77)
    buffers = [
        bytes(rows[0]),
        bytearray(rows[1]),
        memoryview(bytes(rows[2])),
        rows[3],
        rows[4].repeat(2)[::2],
    ]
    assert np.array_equal(multiply(weights, buffers), multiply(weights, rows))
    assert multiply(random(3, 0), []).shape == (3, 0)


def test_arrays_may_have_any_layout(random):
    weights, rows = random(40, 40), random(40, 40)
    for view in [
        np.transpose,
        np.flipud,
        np.fliplr,
        lambda array: array[::2, ::2],
        lambda array: array[:35, :35],
        lambda array: np.broadcast_to(array[0], array.shape),
    ]:
        left, right = view(weights), view(rows)
        assert np.array_equal(multiply(left, right), multiply(left.copy(), right.copy()))


def test_rows_are_not_copied(random):
    weights, rows = random(1, 64), random(64, 20_000)
    for form in (rows, rows[:, 1:], [bytes(row) for row in rows]):
        tracemalloc.start()
        multiply(weights, form)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < rows.size / 4


@pytest.mark.parametrize(
    ("rows", "error", "words"),
    [
        ([bytes(4)], ValueError, "2 weights cannot combine 1 rows"),
        (np.zeros((3, 4), np.uint8), ValueError, "2 weights cannot combine 3 rows"),
        ([bytes(4), bytes(3)], ValueError, "4 elements, not 3"),
        ([bytes(4), bytes(5)], ValueError, "4 elements, not 5"),
        ([bytes(4), np.zeros(4, np.uint16)], TypeError, "uint8"),
        ([bytes(4), np.zeros((4, 1), np.uint8)], TypeError, "1-dimensional"),
        ([bytes(4), "text"], TypeError, "bytes-like"),
        (np.full((2, 4), 256), TypeError, "uint8"),
        (np.zeros(2, np.uint8), TypeError, "2-dimensional"),
    ],
)
def test_bad_rows_are_refused_even_when_unused(rows, error, words):
    with pytest.raises(error, match=words):
        multiply(np.zeros((1, 2), np.uint8), rows)


def test_row_reduction_agrees_with_galois(field, product, random):
    for height, rank, width in [(1, 1, 1), (6, 6, 6), (9, 3, 5), (5, 5, 70), (9, 6, 45)]:
        for density in (1, 0.2):
            matrix = product(random(height, rank), random(rank, width, density=density))
            expected = np.asarray(field(matrix).row_reduce())
            assert np.array_equal(row_reduce(matrix)[0], expected[expected.any(axis=1)])


@pytest.mark.parametrize("width", [0, 1, 31, 33, 64, 100, 257])
def test_row_reduction_undoes_any_mixing_of_an_echelon_form(product, random, rng, width):
    for rank in {0, width // 3, min(width, 100)}:
        pivots = np.sort(rng.choice(width, rank, replace=False))
        echelon = random(rank, width) * (np.arange(width) > pivots[:, None])
        echelon[:, pivots] = np.eye(rank)
        matrix = product(random(rank + 4, rank), echelon)
        before = matrix.copy()
        reduced, found = row_reduce(matrix)
        assert np.array_equal(reduced, echelon)
        assert np.array_equal(found, pivots) and found.dtype == np.intp
        assert np.array_equal(matrix, before)


def test_solutions_rebuild_their_targets(product, random):
    for sources, width, count in itertools.product([0, 1, 7, 60], [0, 1, 7, 50], [0, 1, 5]):
        rows = random(sources, width, density=0.5)
        targets = product(random(count, sources), rows)
        weights = solve(rows, targets)
        assert weights.shape == (count, sources)
        assert np.array_equal(product(weights, rows), targets)


def test_one_target_outside_the_span_leaves_no_solution(random):
    rows = random(5, 9)
    assert solve(rows, np.stack([rows[0], random(9), rows[1]])) is None
    assert solve(rows[:0], rows[:1]) is None


def test_rows_that_depend_on_earlier_ones_get_no_weight(product, random):
    first, second, third = random(3, 9)
    rows = np.stack([0 * first, first, second, first ^ second, third, first])
    expected = random(4, 6) * np.array([0, 1, 1, 0, 1, 0], np.uint8)
    assert np.array_equal(solve(rows, product(expected, rows)), expected)


def test_targets_of_another_width_are_refused(random):
    with pytest.raises(ValueError, match="4 elements, not 5"):
        solve(random(2, 4), random(2, 5))
