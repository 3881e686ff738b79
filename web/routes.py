"""The answer to each request."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web

from ..fleet.wire.status import FleetStatus
from ..protocol.transport.event_loop import wait_at_most
from . import metrics
from .access import Access
from .connections import Connections
from .feed import Feed
from .reports import OfferedReport

log = logging.getLogger(__name__)

MAX_STREAMS = 32
_POLL_SECONDS = 0.1
_HEARTBEAT_SECONDS = 2.0
_STREAM_SECONDS = 300.0  # A page then connects again, and a client that has died does not.
_FENCES = "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    f"connect-src 'self'; img-src 'self'; require-trusted-types-for 'script'; {_FENCES}",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",  # The page's address may have the token.
    "Server": "swapmeet",
    "X-Accel-Buffering": "no",  # Or nginx would hold events back.
    "X-Content-Type-Options": "nosniff",
}
_REPORT_POLICY = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox; {_FENCES}"
_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FOREIGN = (
    "This page does not answer to that host name. Use the address that swapmeet printed, "
    "or give the name in --web-name."
)
_NO_TOKEN = (
    "This page needs its token. Use the whole address that swapmeet printed, "
    "or send the token as a bearer."
)


class Routes:
    def __init__(self, feed: Feed, access: Access) -> None:
        self.connections: Connections
        """For the owner to set."""
        self.report: OfferedReport | None = None
        self._feed, self._access = feed, access
        # Read now, so that an upgrade cannot mix two versions.
        static = files(__package__ or "").joinpath("static").iterdir()
        self._files = {e.name: e.read_bytes() for e in static if PurePath(e.name).suffix in _TYPES}
        self._streams: set[asyncio.Task[object] | None] = set()
        self._is_ending, self._has_told = asyncio.Event(), False

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        response = await self._route(request)
        response.force_close()
        return response

    async def end_streams(self, seconds: float) -> None:
        """Each is sent the last status first, if its client takes that in time."""
        self._feed.expire()
        self._is_ending.set()
        if streams := [stream for stream in self._streams if stream]:
            await asyncio.wait(streams, timeout=seconds)

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        headers, transport, name = request.headers, request.transport, request.path[1:]
        local_host = (request.get_extra_info("sockname") or [""])[0]
        token = request.query.get("token", "")
        is_admitted = self._access.admits(headers.get("Authorization", ""), token)
        if not transport or not self._access.knows(headers.get("Host", ""), local_host):
            if transport and is_admitted and self._access.token:
                self._tell_of_refusal(headers.get("Host", ""))
            return _refusal(403, _FOREIGN)
        if request.method not in ("GET", "HEAD"):
            return _refusal(405, "This page only reads.", Allow="GET, HEAD")
        if name in self._files and not name.endswith(".html"):  # They are the same everywhere.
            return self._file(name)
        if not is_admitted:
            return _refusal(401, _NO_TOKEN, **{"WWW-Authenticate": "Bearer"})
        self.connections.renew(transport)
        match name:
            case "":
                return self._file("fleet.html" if self._is_fleet() else "exchange.html")
            case "status.json":
                return _response(self._feed.read().json, "application/json")
            case "metrics":
                return _response(metrics.exposition(self._feed.read().status), metrics.CONTENT_TYPE)
            case "events" if len(self._streams) >= MAX_STREAMS:
                return _refusal(503, f"{MAX_STREAMS} pages are open already.")
            case "events" if request.method == "HEAD":
                return _response(b"", "text/event-stream")
            case "events":
                return await self._stream(request, transport)
            case "report.json" if self.report:
                return _response(self.report.json.encode(), "application/json")
            case "report.html" if self.report and self.report.can_draw:
                return await _drawn(self.report)
            case "report.html" if self.report:
                return _refusal(404, "To draw the report, install swapmeet with its lab extra.")
            case "report.json" | "report.html" if not self._is_fleet():
                return _refusal(404, "There is no report until the exchange has ended.")
        return _refusal(404, "There is no such page. There are /, /status.json and /metrics.")

    def _is_fleet(self) -> bool:
        return isinstance(self._feed.read().status, FleetStatus)

    def _tell_of_refusal(self, host: str) -> None:
        """Once. Whoever has the token is no stranger, and a scraper shows nobody its refusal."""
        if not self._has_told:
            self._has_told = True
            log.warning("the page does not answer to %.100r; to let it, use --web-name", host)

    def _file(self, name: str) -> web.Response:
        return _response(self._files[name], f"{_TYPES[PurePath(name).suffix]}; charset=utf-8")

    async def _stream(
        self, request: web.BaseRequest, transport: asyncio.Transport
    ) -> web.StreamResponse:
        response = web.StreamResponse(headers=_HEADERS | {"Content-Type": "text/event-stream"})
        response.force_close()
        self._streams.add(task := asyncio.current_task())
        try:
            with suppress(ConnectionError):
                await response.prepare(request)
                async for name, content in self._events():
                    await response.write(b"event: %s\ndata: %s\n\n" % (name.encode(), content))
                    self.connections.renew(transport)
        finally:
            self._streams.remove(task)
        return response

    async def _events(self) -> AsyncIterator[tuple[str, bytes]]:
        """Nothing is queued for a slow client. If it has missed a change, it gets the whole."""
        serial, report = -1, None
        began_at = time.monotonic()
        quiet_until = began_at + _HEARTBEAT_SECONDS
        while (now := time.monotonic()) < began_at + _STREAM_SECONDS:
            is_last, reading = self._is_ending.is_set(), self._feed.read()
            if reading.serial > serial + 1:
                yield "status", reading.json
            elif (has_news := reading.serial > serial and reading.changes) or now > quiet_until:
                quiet_until = now + _HEARTBEAT_SECONDS
                yield "changes", reading.changes_json if has_news else b"{}"
            serial = reading.serial
            if self.report and self.report is not report:
                yield "report", (report := self.report).event
            if is_last:
                yield "end", b"{}"
                return
            await wait_at_most(self._is_ending, _POLL_SECONDS)


async def _drawn(report: OfferedReport) -> web.Response:
    response = _response((await report.html()).encode(), "text/html; charset=utf-8")
    response.headers["Content-Security-Policy"] = _REPORT_POLICY
    return response


def _response(body: bytes, content_type: str) -> web.Response:
    return web.Response(body=body, headers=_HEADERS | {"Content-Type": content_type})


def _refusal(status: int, text: str, **headers: str) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers=_HEADERS | headers)
