"""Peers and a coordinator as tasks of one program."""

import asyncio

import pytest
from scenes import KIB, random_bytes

from swapmeet.coordinator import open_exchange
from swapmeet.lab import scatter
from swapmeet.peer import PeerOptions, run_peer
from swapmeet.protocol import SwapmeetError

CONTENT = random_bytes(200 * KIB)


@pytest.fixture
def copies(tmp_path):
    (tmp_path / "file").write_bytes(CONTENT)
    manifest, paths = scatter(tmp_path / "file", tmp_path, 2, pattern="source")
    return manifest, *paths.values()


async def test_progress_ends_with_everyone_complete_and_no_task_is_left(copies):
    (manifest, *paths), of_all, of_one = copies, [], []
    before = asyncio.all_tasks()
    async with open_exchange(manifest, 2) as exchange:
        report, _, result = await asyncio.gather(
            exchange.run(progress=of_all.append),
            run_peer(paths[0], exchange.ticket),
            run_peer(paths[1], exchange.ticket, progress=of_one.append),
        )
    assert (report.complete, result.manifest_id) == (True, manifest.id)
    assert [member.state for member in of_all[-1].members] == ["complete"] * 2
    assert (of_one[-1].complete, of_one[-1].rank) == (True, manifest.blocks)
    assert asyncio.all_tasks() == before


@pytest.mark.parametrize("how", ["cancel", "stop"])
async def test_a_peer_that_is_ended_early_keeps_its_progress_and_resumes(copies, how):
    (manifest, source, path), under_way, stop = copies, asyncio.Event(), asyncio.Event()
    async with open_exchange(manifest, 2) as exchange:
        others = asyncio.gather(
            exchange.run(), run_peer(source, exchange.ticket, PeerOptions(rate=100 * KIB))
        )
        first = asyncio.ensure_future(
            run_peer(
                path, exchange.ticket, stop=stop, progress=lambda p: p.rank and under_way.set()
            )
        )
        await under_way.wait()
        first.cancel() if how == "cancel" else stop.set()
        with pytest.raises(asyncio.CancelledError if how == "cancel" else SwapmeetError):
            await first
        assert any(path.with_name("file.swapmeet-part").read_bytes())
        await run_peer(path, exchange.ticket)
        report, _ = await others
    assert (report.complete, path.read_bytes()) == (True, CONTENT)


async def test_an_error_in_a_callback_ends_the_peer_and_frees_its_file(copies):
    manifest, source, _ = copies
    async with open_exchange(manifest, 1) as exchange:
        with pytest.raises(ZeroDivisionError):
            await run_peer(source, exchange.ticket, progress=lambda _: 1 / 0)
        report, _ = await asyncio.gather(exchange.run(), run_peer(source, exchange.ticket))
    assert report.complete
