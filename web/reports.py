"""An exchange's report, in the forms in which its page offers it."""

import asyncio
from importlib.util import find_spec

import msgspec

from ..coordinator.report import Report, json_of
from ..protocol.base.text import without_secrets


class OfferedReport:
    def __init__(self, report: Report) -> None:
        self._report = msgspec.structs.replace(report, reason=without_secrets(report.reason))
        self._drawing: asyncio.Future[str] | None = None
        self.json = json_of(self._report)
        self.can_draw = find_spec("matplotlib") is not None
        self.event = msgspec.json.encode({"json": self.json, "can_draw": self.can_draw})
        """It has the report itself, since the command may end before anyone could ask for it."""

    async def html(self) -> str:
        self._drawing = self._drawing or asyncio.ensure_future(asyncio.to_thread(self._draw))
        return await asyncio.shield(self._drawing)

    def _draw(self) -> str:
        from ..lab.pictures import render_page

        return render_page(self._report)
