"""Why no plan exists, in a user's terms."""

from collections.abc import Sequence

from ...protocol.errors import IncompleteError
from .flow import Flow
from .goal import Goal
from .holdings import Holdings

MOST_LISTED = 12


class InfeasibleError(IncompleteError):
    """No plan exists. The text says why."""


def check_capacities(holdings: Holdings, goal: Goal) -> None:
    """Raise unless everyone could finish if all peers sent up to their capacities."""
    if min(goal.limits, default=0) >= holdings.size:
        return
    senders, missing = worst_shortfall(holdings, goal.limits)
    if missing:
        names = listed([goal.peers[peer].name for peer in senders])
        capacity = sum(goal.limits[peer] for peer in senders)
        whose, they = ("capacity", "it") if len(senders) == 1 else ("joint capacity", "they")
        raise InfeasibleError(
            f"the {whose} of {names} is {packets(missing)} too small: {they} may send "
            f"{capacity}, but the other peers need {capacity + missing} that only {they} can supply"
        )


def worst_shortfall(holdings: Holdings, rates: list[int]) -> tuple[list[int], int]:
    """The group whose rates fall furthest below its cut-set bound, and by how many packets."""
    reached, receivers = holdings.size, set(holdings.peers)
    for peer in holdings.peers:
        flow = Flow(holdings, peer, rates)
        if group := flow.bottleneck(reached):
            reached, receivers = flow.rank, group
    senders = [peer for peer in holdings.peers if peer not in receivers]
    for peer in list(senders):  # Do not blame a peer that can send all that it has to add.
        if holdings.rank(receivers | {peer}) - holdings.rank(receivers) <= rates[peer]:
            receivers.add(peer)
            senders.remove(peer)
    return senders, holdings.size - reached


def packets(count: int) -> str:
    return "1 packet" if count == 1 else f"{count} packets"


def listed(items: Sequence[object]) -> str:
    words = [str(item) for item in items]
    if len(words) > MOST_LISTED:
        words[MOST_LISTED - 1 :] = [f"{len(words) - MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
