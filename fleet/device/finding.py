"""Noticing that the hub no longer answers, and looking for it on the LAN."""

import asyncio
import logging
import random
import time
from dataclasses import replace

from ...protocol import Credentials
from ...protocol.transport.discovery import find
from ...protocol.wire.address import Address
from ...protocol.wire.ticket import address_of
from ..wire.invite import Invite, may_search, ticket_of
from ..wire.link import Link
from .contact import Contact

log = logging.getLogger(__name__)

_LOST_SECONDS = 3.0
_LONGEST_PAUSE_SECONDS = 20.0
_DEAD_CONNECTION_SECONDS = 20.0


class HubFinder:
    def __init__(self, invite: Invite, credentials: Credentials | None, contact: Contact) -> None:
        self._ticket, self._contact = ticket_of(invite), contact
        self._invited = address_of(self._ticket)
        self._may_search = may_search(invite, credentials)
        self._told = ""

    def tell(self, problem: str) -> None:
        if problem != self._told:
            log.warning("%s", f"{problem}; still trying" if problem else "the hub answers again")
        self._told = problem

    async def until_moved(self, link: Link) -> Address:
        """Returns where to connect anew, once this connection seems to be of no use."""
        address, pause, opened_at = address_of(link.ticket), _LOST_SECONDS, time.monotonic()
        while not self._contact.is_clone:
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            patience = self._contact.answer_seconds if link.is_ready else 1
            if self._contact.unanswered_since is None and link.is_ready:
                self.tell("")
            if self._lost_seconds() < _LOST_SECONDS * patience:
                pause = _LOST_SECONDS
                continue
            self.tell(link.problem or "the hub does not answer")
            found = await find(self._ticket) if self._may_search else None
            best = replace(found, topic_prefix=address.topic_prefix) if found else self._invited
            lost_seconds = min(self._lost_seconds(), time.monotonic() - opened_at)
            is_dead = link.is_ready and lost_seconds > _DEAD_CONNECTION_SECONDS
            if lost_seconds and (best != address or is_dead):
                if found and best != address:
                    log.info("found the hub at %s", best.endpoint)
                return best
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        return address

    def _lost_seconds(self) -> float:
        since = self._contact.unanswered_since
        return 0.0 if since is None else time.monotonic() - since
