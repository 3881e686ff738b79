import csv
import dataclasses

import msgspec
import pytest

from swapmeet.lab.sweep import Grid, Setup, load_rows, run_sweep
from swapmeet.lab.sweep.results import open_results
from swapmeet.protocol import InputError

SETUP = Setup(simulate=True, size=32 * 1024)
GRID = Grid(setup=SETUP, peers=[2, 3], loss=[0, 0.3], seeds=2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


async def sweep(path, **changes):
    """The rows, and how many of them had to be run."""
    steps = []
    rows = await run_sweep(dataclasses.replace(GRID, **changes), path, steps.append)
    return rows, sum(step.running is not None for step in steps)


async def test_each_point_gets_a_row_that_adds_up(path):
    rows, _ = await sweep(path)
    assert [row.point for row in rows] == GRID.points()
    assert load_rows(path) == rows
    parts = ("bound", "terms", "generations", "resent", "padding", "framing", "control", "mqtt")
    for row in rows:
        assert (row.mode, row.complete, row.exchange_seconds) == ("simulator", True, None)
        assert sum(getattr(row, f"{part}_bytes") for part in parts) == row.published_bytes
    assert {row.loss for row in rows if row.resent_bytes} == {0.3}


@pytest.mark.parametrize("cut", [2, 40])
async def test_a_line_that_was_cut_short_is_run_again(path, cut):
    await sweep(path)
    whole = path.read_bytes()
    path.write_bytes(whole[:-cut])
    assert ((await sweep(path))[1], path.read_bytes()) == (1, whole)


async def test_a_larger_grid_runs_only_what_is_new(path):
    await sweep(path, seeds=1)
    rows, ran = await sweep(path)
    assert (len(rows), ran) == (8, 4)


async def test_another_setup_or_a_strange_file_is_refused_untouched(path):
    await sweep(path, seeds=1)
    for content, cause in ((path.read_bytes(), "size 32768, not 1000"), (b"a,b\n", "not a sweep")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            await sweep(path, setup=Setup(simulate=True, size=1000))
        assert path.read_bytes() == content


async def test_a_reason_that_starts_with_a_name_is_no_formula(path):
    (row, *_), _ = await sweep(path, seeds=1)
    with open_results(path, SETUP) as results:
        results.add(msgspec.structs.replace(row, reason="=1+1 did not come back"))
    *_, last = csv.DictReader(path.read_text().splitlines())
    assert last["reason"] == "'=1+1 did not come back"
