"""One sender's stream, from `OutgoingStream` through sealed datagrams to `IncomingStream`."""

import random
import socket
import tracemalloc
from contextlib import suppress

import pytest
from cryptography.exceptions import InvalidTag
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.protocol import Ticket
from swapmeet.protocol.transport.multicast import batches
from swapmeet.protocol.transport.multicast.datagrams import (
    HEADING,
    MAX_DATAGRAM_BYTES,
    DatagramSealer,
    group_of,
)
from swapmeet.protocol.transport.multicast.incoming import (
    IncomingStream,
    MemoryBudget,
    decode_packets,
)
from swapmeet.protocol.transport.multicast.outgoing import OutgoingStream
from swapmeet.protocol.wire.address import Address
from swapmeet.protocol.wire.messages import Packets, Repair
from swapmeet.protocol.wire.nonces import FIRST_HEARTBEAT, DatagramCounters
from swapmeet.protocol.wire.records import Need, Traffic
from swapmeet.protocol.wire.sealing import RejectedError

TICKET, OTHER = (Ticket(Address("host", 1), bytes([n]) * 20) for n in (1, 2))


def sealer(slot, ticket=TICKET, epoch=b"epoch", incarnation=1):
    return DatagramSealer(ticket, epoch, slot, incarnation)


class Receiver:
    def __init__(self):
        self.sealer, self.traffic, self.memory = sealer(1), Traffic(), MemoryBudget()
        self.incoming = IncomingStream(0, self.memory, decode_packets)
        self.payloads = []
        self.counter = 0

    def take(self, datagrams):
        for burst in self.sealer.open([(each, None) for each in datagrams], self.traffic):
            self.counter = max(self.counter, burst.counter)
            self.incoming.add(burst)
        while (messages := self.incoming.deliver(lambda _: True)) is not None:
            self.payloads += [bytes(message.payload) for message in messages]


def outgoing_of(*payloads, traffic=None, **sender):
    outgoing = OutgoingStream(
        sealer(0, **sender), DatagramCounters(), traffic or Traffic(), MAX_DATAGRAM_BYTES
    )
    for payload in payloads:
        outgoing.add(Packets(b"", 0, [], 1, payload=memoryview(payload)), is_copy=False)
    return outgoing


@pytest.mark.parametrize("loss", [0, 0.05, 0.2, 0.4])
def test_messages_of_any_size_reach_every_receiver_in_order(loss):
    dice, traffic = random.Random(0), Traffic()
    payloads = [dice.randbytes(size) for size in (1, 1440, 70_000, 1 << 20, 5, 260_000)]
    outgoing = outgoing_of(*payloads, traffic=traffic)
    receivers = [Receiver() for _ in "abcd"]
    sent = 0
    for second in range(40):
        datagrams = [*outgoing.take(10_000, 0), outgoing.heartbeat(0)]
        sent += sum(map(len, datagrams))
        assert max(map(len, datagrams)) <= MAX_DATAGRAM_BYTES
        for each in receivers:
            each.take(datagram for datagram in datagrams if dice.random() >= loss)
            outgoing.repair(Repair(b"", each.counter, each.incoming.needs(lambda _: True, second)))
    assert all(each.payloads == payloads and each.memory == MemoryBudget() for each in receivers)
    assert (traffic.payload, traffic.multicast) == (sum(map(len, payloads)), sent)
    assert traffic.published == sent
    assert traffic.repair <= 3 * loss / (1 - loss) * traffic.payload


def test_the_largest_need_is_met_once_however_many_ask():
    outgoing = outgoing_of(bytes(100_000))
    counter = len(outgoing.take(1000, 0))
    for count in (2, 5, 3, 5):
        outgoing.repair(Repair(b"", counter, [Need(0, count)]))
    assert len(outgoing.take(1000, 0)) == 5
    outgoing.repair(Repair(b"", counter, [Need(0, 5)]))
    assert not outgoing.is_busy, "those five are still on their way"


def test_bad_datagrams_are_counted_and_never_enter_a_stripe():
    first, *rest = outgoing_of(bytes(5000), incarnation=2).take(99, 0)
    strangers = [{"ticket": OTHER}, {"epoch": b"earlier"}, {"incarnation": 1}]
    foreign = [outgoing_of(b"?" * 5000, **sender).take(1, 0)[0] for sender in strangers]
    receiver = Receiver()
    receiver.take([first])
    receiver.take(
        [first, *foreign, first[:-1], rest[0][:9] + b"?" + rest[0][10:], first[:20], bytes(1473)]
    )
    assert receiver.traffic == Traffic(forged=4, replayed=2, truncated=1, oversized=1)
    receiver.take([*rest, *rest])
    assert receiver.payloads == [bytes(5000)]
    assert group_of(TICKET) != group_of(OTHER)


@given(st.lists(st.binary(max_size=1500)))
def test_fuzzed_datagrams_are_all_counted(datagrams):
    receiver = Receiver()
    receiver.take(datagram for datagram in datagrams if datagram[:3] != b"\1\0\1")
    assert receiver.memory == MemoryBudget() and not receiver.payloads


@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1, 2, 600, 65535]),
            st.integers(0, 255),
            st.sampled_from([0, 1, 2, 255]),
            st.booleans(),
            st.binary(min_size=1, max_size=20),
        )
    )
)
def test_fuzzed_contents_under_the_right_key_raise_only_rejections(datagrams):
    receiver, sender = Receiver(), sealer(0)
    for counter, (stripe, index, originals, is_heartbeat, body) in enumerate(datagrams, 1):
        heading = HEADING.pack(stripe, index, originals, 0, 0)
        with suppress(RejectedError):
            receiver.take([sender.seal(counter + FIRST_HEARTBEAT * is_heartbeat, heading + body)])
        receiver.incoming.needs(lambda _: True, counter)
    receiver.incoming.close()
    assert receiver.memory == MemoryBudget()


def test_floods_of_stripes_and_of_requests_take_bounded_memory():
    receiver, sender, outgoing = Receiver(), sealer(0), outgoing_of(bytes(100_000))
    receiver.memory.free_bytes, counter = 1 << 20, len(outgoing.take(1000, 0))
    tracemalloc.start()
    for n in range(1, 5000):
        receiver.take([sender.seal(n, HEADING.pack(n // 50, n % 50, 200, 0, 0) + bytes(1440))])
        outgoing.repair(Repair(b"", 1 << 30, [Need(0, 255, b"\xff" * 32), Need(n, 255)]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 << 20
    assert len(outgoing.take(10_000, 0)) < 4 * counter


@given(st.randoms(use_true_random=True))
def test_c_and_python_open_datagrams_alike(dice):
    sent = [outgoing_of(bytes(size), incarnation=size % 7) for size in (3, 3000, 9001)]
    datagrams = [each for stream in sent for each in (*stream.take(99, 0), stream.heartbeat(0))]
    datagrams += [
        each[: dice.randrange(40)] + dice.randbytes(dice.randrange(1500)) for each in datagrams
    ]
    arrivals = tuple((each, dice.choice([None, 0.5])) for each in dice.choices(datagrams, k=30))
    rest = sealer(1)._cipher.decrypt, InvalidTag, b"\0\0\3", (32, MAX_DATAGRAM_BYTES)
    assert batches.unseal is not batches.unseal_plainly
    assert batches.unseal(arrivals, *rest) == batches.unseal_plainly(arrivals, *rest)


@pytest.mark.parametrize("send", [batches.send_plainly, batches.send, batches.send_segmented])
def test_batches_keep_datagrams_whole_and_in_order(send):
    is_plain = send is batches.send_plainly
    receive = batches.receive_plainly if is_plain else batches.receive
    datagrams = unsent = tuple(bytes([n]) * min(n + 1, 20 + n // 75 * 50) for n in range(80))
    with (
        socket.socket(type=socket.SOCK_DGRAM) as inlet,
        socket.socket(type=socket.SOCK_DGRAM) as outlet,
    ):
        inlet.bind(("127.0.0.1", 0))
        inlet.setblocking(False)
        batches.stamp_arrivals(inlet)
        outlet.connect(inlet.getsockname())
        while unsent:
            unsent = unsent[send(outlet, unsent) :]
        arrivals = []
        while len(arrivals) < len(datagrams):
            arrivals += receive(inlet, 60)
    assert [datagram for datagram, _ in arrivals] == [datagram[:60] for datagram in datagrams]
    assert all(age is None if is_plain else 0 <= age < 60 for _, age in arrivals)
