import pytest

from swapmeet.peer.pacing import Pacer


@pytest.mark.parametrize("lateness", [0, 0.02])
def test_the_rate_is_kept_even_if_timers_fire_late(lateness):
    pacer, now = Pacer(10_000), 100.0
    for published in range(1000, 100_001, 1000):
        now += max(pacer.delay(published, 10**9, now), 0) + lateness
    assert now - 100 == pytest.approx(10, rel=0.01)


def test_idle_time_buys_no_burst():
    pacer = Pacer(10_000)
    pacer.delay(1000, 10**9, now=0)
    assert pacer.delay(11_000, 10**9, now=60) > 0.9


def test_control_that_exceeds_the_rate_does_not_hold_data_back_for_ever():
    assert Pacer(1000).delay(1_000_000, 500, now=0.0) == 2.0
