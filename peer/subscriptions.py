"""The topics to which a peer subscribes at each stage, and those on which its packets go."""

from ..protocol.base.states import Machine
from ..protocol.wire import topics
from ..protocol.wire.messages import Packets
from ..protocol.wire.records import Stage
from .membership import Membership
from .states import State
from .transfer.waves import Transfer


class Subscriptions:
    def __init__(self, inbox: str, membership: Membership, machine: Machine[State]) -> None:
        self.may_stay = False
        """It has listened, and has been sent nothing since it needed no more."""
        self.has_overheard = False
        """The broker has brought it packets, which in a crowd may be for another with its bit."""
        self._inbox, self._membership, self._machine = inbox, membership, machine

    @property
    def is_fetching(self) -> bool:
        downloads = self._membership.downloads
        is_early = self._machine.state in (State.JOINING, State.FETCHING)
        return is_early or downloads.wants_rolling_hashes or downloads.wants_full_hashes

    @property
    def is_mixed(self) -> bool:
        return bool(self._membership.beacon and self._membership.beacon.is_mixed)

    def wants_data(self, transfer: Transfer | None) -> bool:
        welcome, beacon = self._membership.welcome, self._membership.beacon
        if not welcome or not transfer or self._machine.state.stage > Stage.TRADING:
            return False
        return not (beacon and welcome.slot in beacon.deferred)

    def control(self) -> frozenset[str]:
        wanted, welcome = {topics.EVERYONE, self._inbox}, self._membership.welcome
        if welcome and welcome.permit:
            wanted.add(topics.repair(welcome.slot))
        if self.is_fetching:
            wanted.add(topics.MANIFEST)
        return frozenset(wanted)

    def data(self, transfer: Transfer | None) -> frozenset[str]:
        """A peer that needs no more stays subscribed to its sets until that brings it something."""
        if not (welcome := self._membership.welcome) or not transfer:
            return frozenset()
        slot, levels = welcome.slot, welcome.levels
        sets = topics.data_for(slot, levels) if levels else frozenset[str]()
        if welcome.has_singles:
            sets |= {topics.data(slot)}
        if not self.wants_data(transfer):
            is_whole = self._machine.state.stage > Stage.TRADING
            return sets if self.may_stay and is_whole else frozenset()
        if levels and not self.is_mixed:
            is_spared = self.has_overheard and self._hears_all(transfer)
            # Even if nothing comes on its own topic, a peer with no filter counts as not listening.
            return frozenset([topics.data(slot)]) if is_spared else sets
        return sets | topics.data_except(transfer.only_by_multicast() | {slot})

    def topic_of(self, message: Packets) -> str:
        if message.to is None or not (welcome := self._membership.welcome):
            return topics.data(message.slot)
        return topics.data_to(message.to, welcome.levels)

    def _hears_all(self, transfer: Transfer) -> bool:
        """Whether it is one of a crowd, and all that it needs will come by multicast."""
        welcome, beacon = self._membership.welcome, self._membership.beacon
        if not (welcome and beacon and beacon.channel and beacon.channel.speakers):
            return False
        hears_speakers = transfer.heard.issuperset({*beacon.channel.speakers} - {welcome.slot})
        return hears_speakers and not transfer.needs_broker
