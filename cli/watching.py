"""`--web`, for the commands that have it. Without it, nothing of the page is loaded."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .. import web
from ..protocol.base.text import printable
from ..protocol.errors import InputError

if TYPE_CHECKING:
    from ..coordinator import Report
    from ..web.feed import Subject


class _NoPage:
    def show(self, subject: "Subject") -> None:
        pass

    def offer(self, report: "Report") -> None:
        pass


class Watching:
    def __init__(self, given: dict[str, Any], **others: Path | None) -> None:
        """It refuses bad options now, before any long work. `others` are the command's files."""
        self._address, self._token_file = given["web"], given["web_token_file"]
        self._advertise = None if given["broker"] else given.get("advertise")
        self._names = given["web_name"]
        if self._address is None:
            if self._token_file or self._names:
                raise InputError(f"--web-{'name' if self._names else 'token-file'} needs --web")
            return
        from ..web import address
        from .arguments.outputs import check_apart  # It loads NumPy, which a device must not.

        address.check_names(self._names)
        with address.listen(asked := address.parse(self._address)) as listener:
            self._is_loopback = (bound := address.of(listener)).is_loopback
        if self._is_loopback and not asked.is_loopback:
            click.echo(
                f"here, {printable(asked.host)} means {bound.host}, so only this machine can see "
                f"the page; for others, use --web :{asked.port}",
                err=True,
            )
        stores = {name: given.get(name) for name in ("report", "ticket_file", "code_file")}
        check_apart(self._token_file, **stores, **others)

    def __bool__(self) -> bool:
        return self._address is not None

    def keep_token_in(self, file: Path) -> None:
        """If the page needs one, and the user has named no other place."""
        if self and not (self._token_file or self._is_loopback):
            self._token_file = file

    @asynccontextmanager
    async def page(self, subject: "Subject | None" = None) -> AsyncIterator["web.Page | _NoPage"]:
        if not self:
            yield _NoPage()
            return
        async with web.open_page(
            self._address,
            subject,
            token_file=self._token_file,
            advertise=self._advertise,
            names=self._names,
        ) as page:
            click.echo(printable(f"watch it at {page.url}"), err=True)
            yield page
