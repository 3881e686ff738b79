import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.protocol import Ticket
from swapmeet.protocol.wire import topics
from swapmeet.protocol.wire.address import Address
from swapmeet.protocol.wire.frames import Wire
from swapmeet.protocol.wire.messages import Close, Packets
from swapmeet.protocol.wire.sealing import Sealer
from swapmeet.protocol.wire.sizes import publish_size

TICKET = Ticket(Address("127.0.0.1", 1), bytes(20))
CLOSE = Close(b"epoch", "why")


def wire(number=0, ticket=TICKET):
    return Wire(ticket, bytes([number]) * 16)


def test_a_message_opens_once_on_its_own_topic_under_its_own_key():
    ((topic, frame),), receiver = wire().encode("all", CLOSE), wire(1)
    assert wire(1, Ticket(Address("127.0.0.1", 1), b"x" * 20)).decode(topic, frame) is None
    assert receiver.decode(topic + "/other", frame) is None
    assert [receiver.decode(topic, frame) for _ in range(2)] == [CLOSE, None]
    assert (receiver.traffic.forged, receiver.traffic.replayed) == (1, 1)


def test_every_byte_of_a_frame_is_protected():
    ((topic, frame),), receiver = wire().encode("all", CLOSE), wire(1)
    for at in range(len(frame)):
        assert receiver.decode(topic, frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :]) is None
    assert receiver.traffic.forged == len(frame)


def test_no_key_and_nonce_repeat_across_restarts():
    runs = [Wire(TICKET) for _ in range(50)]
    frames = [run.encode("all", CLOSE)[0][1] for run in runs for _ in range(20)]
    assert len({frame[25:-16] for frame in frames}) == len(frames), "a key stream was used twice"


@pytest.mark.parametrize("limit", [4000, 16_000])
def test_a_large_message_is_split_to_the_limit_counted_and_put_together_in_any_order(limit):
    sender, receiver, payload = wire(), wire(1), random.Random(0).randbytes(100_000)
    sender.max_message_bytes = limit
    frames = sender.encode(topics.data(3), Packets(b"", 3, [], payload=memoryview(payload)))
    random.Random(0).shuffle(frames)
    sizes = [publish_size(topic, len(frame)) for topic, frame in frames]
    *nothing, whole = (receiver.decode(*frame) for frame in frames)
    assert max(sizes) <= limit
    assert not any(nothing)
    assert whole.payload == payload
    assert sender.traffic.published == receiver.traffic.delivered == sum(sizes)


@given(st.sampled_from([b"", b"\0\0\0\1", b"\0\0\0\1\x99\x08"]), st.binary())
def test_sealed_garbage_is_counted_and_raises_nothing(start, rest):
    receiver = wire(1)
    message = receiver.decode("t", Sealer(TICKET, bytes(16)).seal("t", start + rest))
    is_fragment = (start + rest)[2:4] > b"\0\1"
    assert message or is_fragment or receiver.traffic.malformed == 1


def test_a_peer_subscribes_to_every_slot_but_its_own():
    for slot in (0, 17, 255):
        filters = topics.data_except(frozenset([slot]))
        heard = [n for n in range(256) if {topics.data(n), topics.data(n)[:-1] + "+"} & filters]
        assert heard == [n for n in range(256) if n != slot]
