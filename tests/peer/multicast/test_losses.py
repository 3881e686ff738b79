import msgspec

from swapmeet.peer.multicast.losses import LossLog
from swapmeet.protocol.transport.multicast.datagrams import Burst
from swapmeet.protocol.wire.frames import parse
from swapmeet.protocol.wire.messages import Losses
from swapmeet.protocol.wire.nonces import FIRST_HEARTBEAT
from swapmeet.protocol.wire.records import Span


def data(*counters, age=0.0):
    return Burst(1, 2, max(counters), 0, 9, 0, 0, age, {0: b""}, 100, age, [*counters])


def heartbeat(latest):
    return Burst(1, 2, latest, 0, 0, 0, 0, 0.0, {}, 35, 0.0, [FIRST_HEARTBEAT + 1])


def spans_after(log, *bursts, now=0.0):
    for burst in bursts:
        log.hear(burst, now)
    return log.take()


def test_heartbeats_show_losses_at_either_end_and_a_late_datagram_is_none():
    bursts = heartbeat(10), data(12, 15), data(13), heartbeat(16)
    assert spans_after(LossLog(), *bursts) == [Span(1, 2, 11, 6, [0, 2, 1])]


def test_a_span_goes_on_where_the_last_ended_but_not_after_a_pause():
    log = LossLog()
    assert spans_after(log, data(5)) == [Span(1, 2, 5, 1)]
    assert spans_after(log) == []
    assert spans_after(log, data(7)) == [Span(1, 2, 6, 2, [0])]
    log.pause()
    assert spans_after(log, data(20)) == [Span(1, 2, 20, 1)]


def test_what_an_overflowing_socket_dropped_is_not_missed():
    log = LossLog()
    log.hear(data(1), 0.0)
    log.note_overflow(1.0)
    spans = spans_after(log, data(2, age=0.9), data(50, 52), now=1.5)
    assert spans == [Span(1, 2, 1, 1), Span(1, 2, 50, 3, [1])]


def test_any_counters_make_a_message_that_can_be_read():
    bursts = data(1), data(4000), data(8000), data(9000, 1 << 30), heartbeat((1 << 32) - 1)
    apart = [data(n * 10_000)._replace(incarnation=3) for n in range(1, 600)]
    for some in (bursts, apart):
        message = Losses(b"epoch", spans_after(LossLog(), *some))
        assert parse(msgspec.msgpack.encode(message)) == message
