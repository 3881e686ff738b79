"""Which few of a crowd are to send by multicast.

Every receiver has to hear every sender's heartbeats, and keep a stream for each, so a crowd in
which all send costs the square of its size. But a few peers nearly always hold all that is needed
between them, and the rank rule gets as few packets from those as from all.
"""

import numpy as np

from ...membership.member import Member

_FEWEST_SPEAKERS = 6  # So that one slow uplink is not the limit, and the rank rule has a choice.
_HOLDERS = 2  # Of each block, so that none has to be sent by the receiver that is worst off.
_RELAYS = 3


def further_speakers(members: list[Member], *, has_costs: bool) -> list[Member]:
    """The listeners that should speak as well, of the members that are ready."""
    able = [m for m in members if m.multicast.reception and m.workload.room != 0]
    listeners = [member for member in able if member.multicast.is_listener]
    holdings = {m: holding for m in members if (holding := m.inventory.holding)}
    is_curved = has_costs and any(member.terms.exponent > 1 for member in able)
    is_coded = any(holding.groups for holding in holdings.values())
    if not listeners or is_curved or is_coded or len(holdings) < len(members):
        return listeners  # A plan may then depend on any of them.
    lacked = ~np.logical_and.reduce([holding.known for holding in holdings.values()])
    held = {member: holdings[member].known & lacked for member in able}
    dependable = [member for member in able if _is_dependable(member)]
    chosen = _cover(dependable, held, has_costs=has_costs)
    covered = np.logical_or.reduce([~lacked, *(held[member] for member in dependable)])
    doubtful = [m for m in able if not _is_dependable(m)]
    dearest = max((member.terms.weight for member in chosen), default=0.0)
    chosen += [
        member
        for member in doubtful
        if (held[member] & ~covered).any() or (has_costs and member.terms.weight < dearest)
    ]
    return [member for member in chosen if member.multicast.is_listener]


def further_relays(members: list[Member]) -> list[Member]:
    """A site that holds nothing yet still needs a few speakers, to pass on what crosses to it."""
    able = [m for m in members if m.multicast.reception and _is_dependable(m) and not m.is_whole]
    listeners = [member for member in able if member.multicast.is_listener]
    return listeners[: max(_RELAYS - (len(able) - len(listeners)), 0)]


def _is_dependable(member: Member) -> bool:
    flags = member.flags
    is_unlimited = member.terms.capacity is None
    return is_unlimited and not (
        flags.is_slow or flags.is_faulty or flags.may_leave or member.multicast.is_unheard
    )


def _cover(
    members: list[Member], held: dict[Member, np.ndarray], *, has_costs: bool
) -> list[Member]:
    """The speakers among them, and then greedily the cheapest that add the most."""
    chosen = [m for m in members if not m.multicast.is_listener and held[m].any()]
    others = [m for m in members if m.multicast.is_listener and held[m].any()]
    holders = np.zeros(len(next(iter(held.values()))), np.int16)
    for member in chosen:
        holders += held[member]
    while others:
        wanted = holders < (_HOLDERS if len(chosen) >= _FEWEST_SPEAKERS else len(chosen) + 1)
        gains = {m: gain for m in others if (gain := np.count_nonzero(held[m] & wanted))}
        if not gains:
            break
        best = min(gains, key=lambda member: (has_costs * member.terms.weight, -gains[member]))
        chosen.append(best)
        holders += held[best]
        others = [member for member in gains if member is not best]
    return chosen
