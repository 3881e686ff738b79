"""A live page, a status and Prometheus metrics, of an exchange or a fleet. They only read."""

from typing import TYPE_CHECKING

from ..protocol.base.exports import on_first_use

if TYPE_CHECKING:
    from .page import Page, open_page

__all__ = ["Page", "open_page"]
# These need aiohttp, which is slow to load.
__getattr__ = on_first_use(__name__, Page="page", open_page="page")
