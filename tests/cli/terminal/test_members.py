from types import SimpleNamespace

from swapmeet.cli.terminal.members import show_members
from swapmeet.coordinator import ExchangeProgress, MemberProgress


def bars_for(ranks, own_peer=""):
    members = tuple(
        MemberProgress(
            name=f"pi{n}", state="exchanging" if r < 100 else "complete", rank=r, sent_packets=0
        )
        for n, r in enumerate(ranks)
    )
    shown = []
    screen = SimpleNamespace(show=lambda bars, note: shown.extend(bars))
    show_members(screen, own_peer)(ExchangeProgress(blocks=100, members=members, note="", size=100))
    return shown


def test_a_few_peers_get_a_bar_each():
    assert len(bars_for(range(12))) == 12


def test_a_crowd_gets_a_summary_and_its_slowest():
    summary, *slowest = bars_for([100, *[50] * 30, *[100] * 27, 30, 10, 20], own_peer="pi0")
    assert (summary.label, round(summary.done, 2)) == ("all 60", 0.71)
    assert summary.detail == "4.2 KiB of 5.9 KiB, 27 complete, 33 exchanging"
    assert [bar.label for bar in slowest] == ["pi59", "pi60", "pi58", "pi1"]
    assert [bar.label for bar in bars_for([100] * 60)] == ["all 60"]
