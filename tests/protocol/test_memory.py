import asyncio
import gc
import time

from processes import TIMEOUT_SECONDS

from swapmeet.protocol.base import memory


async def test_a_burst_of_releases_is_one_at_once_and_one_later(monkeypatch):
    collections = []
    monkeypatch.setattr(memory, "_releases", memory._Releases())
    monkeypatch.setattr(gc, "collect", lambda: collections.append(time.sleep(0.1)))
    for _ in range(50):
        memory.release_free_memory()
    assert len(collections) == 1
    async with asyncio.timeout(TIMEOUT_SECONDS):
        while len(collections) == 1:
            await asyncio.sleep(0.01)
    assert len(collections) == 2
