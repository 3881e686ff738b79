import doctest

import numpy as np
import pytest

from swapmeet.protocol.coding import Subspace, row_reduce, subspace

pytestmark = pytest.mark.usefixtures("kernel")


def unit_rows(mask):
    return np.eye(len(mask), dtype=np.uint8)[mask]


def test_the_example_runs():
    results = doctest.testmod(subspace)
    assert results.attempted and not results.failed


@pytest.mark.parametrize("density", [1, 0.05])
@pytest.mark.parametrize(("size", "held"), [(0, 0), (1, 0), (9, 1), (33, 0), (70, 0.4), (128, 0.8)])
def test_adding_vectors_agrees_with_reducing_them_all(product, random, rng, size, held, density):
    units = rng.random(size) < held
    span, rows = Subspace(units), unit_rows(units)
    for step in range(2 * np.count_nonzero(~units) + 4):
        dependent = step % 3 == 2
        vector = (
            product(random(1, len(rows)), rows)[0] if dependent else random(size, density=density)
        )
        before, (rows, _) = len(rows), row_reduce(np.vstack([rows, vector]))
        assert (vector in span) == (len(rows) == before)
        assert span.add(vector) == (len(rows) > before)
        assert span.rank == len(rows)
        assert np.array_equal(span.rows(), rows[~rows[:, units].any(axis=1)])
    assert span.size == size and np.array_equal(span.units, units)


def test_rows_given_at_first_count_as_added(random, rng):
    units, rows = rng.random(3000) < 0.3, random(12, 3000)[[*range(12), 3, 5]]
    at_first, added = Subspace(units, rows), Subspace(units)
    assert [added.add(row) for row in np.asfortranarray(rows)] == [True] * 12 + [False] * 2
    assert at_first.rank == units.sum() + 12
    assert np.array_equal(at_first.rows(), added.rows())


def test_solved_marks_exactly_the_unit_vectors_in_the_span(product, random):
    units = np.arange(40) % 4 == 0
    decodable = np.arange(40) % 10 == 1
    hidden = np.vstack([unit_rows(units | decodable), random(5, 40)])
    span = Subspace(units, product(random(25, len(hidden)), hidden))
    assert np.array_equal(span.solved(), units | decodable)
    assert [row in span for row in np.eye(40, dtype=np.uint8)] == span.solved().tolist()
    assert np.array_equal(span.units, units)


def test_a_copy_and_its_original_grow_apart(random):
    original = Subspace(np.zeros(8, bool), random(2, 8))
    twin = original.copy()
    first, second = random(2, 8)
    assert original.add(first) and twin.add(second)
    assert first not in twin and second not in original
    assert original.rank == twin.rank == 3


def test_the_units_cannot_change():
    mask = np.array([True, False])
    span = Subspace(mask)
    mask[1] = True
    span.solved()[1] = True
    assert span.units.tolist() == [True, False]
    with pytest.raises(ValueError, match="read-only"):
        span.units[1] = True


@pytest.mark.parametrize(("size", "row_count"), [(0, 0), (5, 0), (50, 7), (50, 60)])
def test_draws_fill_the_span_and_never_leave_it(random, rng, size, row_count):
    span = Subspace(rng.random(size) < 0.5, random(row_count, size))
    draws = np.stack([span.draw(rng) for _ in range(size + 5)])
    assert all(draw in span for draw in draws)
    assert len(row_reduce(draws)[0]) == span.rank


def test_draws_are_uniform(rng):
    span = Subspace(np.array([False, True, False]), np.array([[3, 9, 7]], np.uint8))
    draws = np.stack([span.draw(rng) for _ in range(256 * 16)])
    for values in (*draws.T, draws[:, 0] ^ draws[:, 1]):
        counts = np.bincount(values, minlength=256)
        chi_squared = ((counts - 16) ** 2 / 16).sum()
        assert counts.all() and chi_squared < 350  # uniform draws exceed it once in 10,000


def test_misshapen_arguments_are_refused(random):
    span = Subspace(np.zeros(4, bool))
    for length in (3, 5):
        with pytest.raises(ValueError, match=f"4 elements, not {length}"):
            span.add(random(length))
        with pytest.raises(ValueError, match=f"4 elements, not {length}"):
            Subspace(span.units, random(1, length))
    with pytest.raises(TypeError, match="uint8"):
        span.add(np.arange(4))
    with pytest.raises(TypeError, match="bool"):
        Subspace(np.arange(4))
    assert span.rank == 0
