"""Waiting a moment before an exchange opens, since one for all costs no more than one for each."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

_QUIET_SECONDS = 0.5
_LONGEST_SECONDS = 3.0


class _Wait(NamedTuple):
    first_at: float
    latest_at: float
    """When the latest device asked."""
    asking: int


class Gathering:
    def __init__(self) -> None:
        self._waits: dict[Hashable, _Wait] = {}

    def keep_only(self, groups: Collection[Hashable]) -> None:
        self._waits = {group: wait for group, wait in self._waits.items() if group in groups}

    def is_over(
        self,
        group: Hashable,
        asking: int,
        now: float,
        stretch: int,
        *,
        have_answered: bool,
        may_return: bool,
    ) -> bool:
        """It waits until the devices `have_answered`, and longer if offline ones `may_return`."""
        first_at, latest_at, before = self._waits.get(group, _Wait(now, now, asking))
        latest_at = now if asking > before else latest_at
        self._waits[group] = _Wait(first_at, latest_at, asking)
        is_quiet = not may_return or now >= latest_at + _QUIET_SECONDS * stretch
        return (have_answered and is_quiet) or now >= first_at + _LONGEST_SECONDS * stretch
