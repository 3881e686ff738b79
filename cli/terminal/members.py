"""The progress of an exchange's members, as its coordinator shows it."""

from collections import Counter, defaultdict
from collections.abc import Callable

from ...coordinator import ExchangeProgress, MemberProgress
from .screen import Bar, Screen, is_verbose
from .speed import SpeedMeter

MOST_BARS = 12
SLOWEST_SHOWN = 4


def show_members(screen: Screen, own_peer: str = "") -> Callable[[ExchangeProgress], None]:
    """Many get one summary, which leaves out `own_peer`, and a bar for each of the slowest."""
    meters: defaultdict[str, SpeedMeter] = defaultdict(SpeedMeter)
    overall = SpeedMeter()

    def bar_of(member: MemberProgress, now: ExchangeProgress) -> Bar:
        figures = member.rank, now.blocks, now.size, member.sent_packets
        detail = f"{meters[member.name].describe(*figures)}, " if now.blocks else ""
        return Bar(member.name, _done(member, now), detail + member.state)

    def summary_of(members: list[MemberProgress], now: ExchangeProgress) -> Bar:
        count, states = len(members), Counter(member.state for member in members)
        words = [f"{number} {state}" for state, number in sorted(states.items())]
        if now.blocks:
            rank, sent = sum(m.rank for m in members), sum(m.sent_packets for m in members)
            words.insert(0, overall.describe(rank, count * now.blocks, count * now.size, sent))
        done = sum(_done(member, now) for member in members) / count
        return Bar(f"all {count}", done, ", ".join(words))

    def show(now: ExchangeProgress) -> None:
        members = sorted(now.members, key=lambda member: member.name)
        others = [member for member in members if member.name != own_peer]
        if len(others) <= MOST_BARS or is_verbose():
            screen.show([bar_of(member, now) for member in members], now.note)
            return
        behind = sorted((m for m in others if m.state != "complete"), key=lambda m: m.rank)
        bars = [bar_of(member, now) for member in behind[:SLOWEST_SHOWN]]
        slowest = f"these {len(bars)} are the slowest" * (len(behind) > len(bars))
        screen.show([summary_of(others, now), *bars], now.note or slowest)

    return show


def _done(member: MemberProgress, now: ExchangeProgress) -> float:
    return member.rank / now.blocks if now.blocks else float(member.state == "complete")
