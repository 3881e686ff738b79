"""Opening a page, and closing it."""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from urllib.parse import quote

from aiohttp import web
from aiohttp.http import HttpProcessingError

from ..coordinator import Report
from ..protocol.base.files import StrPath
from . import address as addresses
from .access import Access, token_in
from .connections import Connections
from .feed import Feed, Subject
from .reports import OfferedReport
from .routes import Routes

_GOODBYE_SECONDS = 1.0


class Page:
    """From `open_page`. Its `url` has the token, if one is needed."""

    def __init__(self, url: str, feed: Feed, routes: Routes) -> None:
        self.url, self._feed, self._routes = url, feed, routes

    def show(self, subject: Subject) -> None:
        """An `Exchange`, a `Share` or a `Hub`."""
        self._feed.subject = subject
        self._feed.expire()

    def offer(self, report: Report) -> None:
        self._routes.report = OfferedReport(report)
        self._feed.expire()


@asynccontextmanager
async def open_page(
    address: str | int,
    subject: Subject | None = None,
    *,
    token_file: StrPath | None = None,
    advertise: str | None = None,
    names: Collection[str] = (),
) -> AsyncIterator[Page]:
    """Serve the page of an `Exchange`, a `Share` or a `Hub`, at `PORT` or `HOST:PORT`.

    Beyond loopback it needs a token. With a `token_file` it always does, and keeps it there.
    `advertise` is the host to put in its `url`, and `names` are further ones that it answers to.
    """
    addresses.check_names(names)
    with addresses.listen(given := addresses.parse(str(address))) as listener:
        bound = addresses.of(listener)
        token = token_in(token_file) if token_file or not bound.is_loopback else None
        shown = addresses.public(given, bound.port, advertise)
        known = filter(None, [given.host, shown.host, advertise, *names])
        routes = Routes(feed := Feed(subject), Access(token, known, is_loopback=bound.is_loopback))
        server = web.Server(
            routes.answer,
            access_log=None,
            logger=_Faults(__name__),
            handler_cancellation=True,
            lingering_time=0,
        )
        routes.connections = connections = Connections(listener, server)
        accepting = asyncio.ensure_future(connections.run())
        try:
            query = f"?token={quote(token, safe='')}" if token else ""
            yield Page(f"http://{shown.endpoint}/{query}", feed, routes)
        finally:
            accepting.cancel()
            await asyncio.gather(
                accepting, routes.end_streams(_GOODBYE_SECONDS), return_exceptions=True
            )
            connections.abort()
            await server.shutdown(_GOODBYE_SECONDS)


class _Faults(logging.Logger):
    """A client's bad request is no news, and aiohttp's account of it may quote the token."""

    def handle(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        if error and not isinstance(error, HttpProcessingError | ConnectionError):
            logging.getLogger(self.name).warning("the page has failed to answer: %r", error)
