"""Who may leave early: a peer that asked to, is complete, and that nobody depends on alone."""

import numpy as np

from .member import Member
from .roster import Roster


def may_leave(roster: Roster, expected_peers: int) -> list[Member]:
    """Those that were let go before are named again, until they have gone."""
    hopefuls = [m for m in roster.present() if m.hello.would_leave and m.is_complete]
    is_anyone_needy = len(roster) < expected_peers or not all(m.is_complete for m in roster)
    for member in hopefuls:
        staying = [m for m in roster.ready() if m is not member and not m.standing.is_dismissed]
        if not member.standing.is_dismissed and (not is_anyone_needy or _suffice(staying)):
            member.standing.dismiss()
    return [member for member in hopefuls if member.standing.is_dismissed]


def _suffice(members: list[Member]) -> bool:
    able = [m for m in members if m.terms.capacity is None and not m.standing.is_faulty]
    held = [member.inventory.holding.known for member in able if member.inventory.holding]
    return any(member.is_whole for member in able) or bool(held and np.any(held, axis=0).all())
