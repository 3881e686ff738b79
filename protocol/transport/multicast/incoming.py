"""One sender's stream at a receiver: datagrams in, and its messages out in their order."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import msgspec
import numpy as np

from ...base.limits import MAX_REASSEMBLED_BYTES, MAX_REPAIRS_PER_REQUEST, MIB
from ...coding import cauchy
from ...wire.arrays import to_bitmap
from ...wire.messages import Packets
from ...wire.records import Need
from ...wire.sealing import RejectedError
from .datagrams import OVERHEAD_BYTES, PIECE, Burst, unwrap

_MAX_STRIPES_AHEAD = 512
_MAX_REQUESTS = 16
_FEW_DATAGRAMS = 8
_FIRST_RETRY_SECONDS = 0.08
_LONGEST_RETRY_SECONDS = 1.0

M = TypeVar("M")
Batch = bytes | memoryview
decode_packets = msgspec.msgpack.Decoder(list[Packets]).decode


@dataclass
class MemoryBudget:
    """The memory that all of a peer's incoming streams share."""

    free_bytes: int = 24 * MIB


@dataclass
class _Stripe:
    originals: int = 0
    """0 until a datagram of it has come."""
    symbol_bytes: int = 0
    wave: int | None = None
    """The low bits of the latest wave that it has a message of."""
    symbols: dict[int, bytes] = field(default_factory=dict)
    requests: int = 0
    ask_at: float = -math.inf

    @property
    def is_whole(self) -> bool:
        return len(self.symbols) >= self.originals > 0


class IncomingStream(Generic[M]):
    def __init__(
        self, first_stripe: int, memory: MemoryBudget, decode: Callable[[Batch], list[M]]
    ) -> None:
        self.passed_over = 0
        """The stripes that were given up."""
        self._memory, self._decode = memory, decode
        self._head = first_stripe
        """The stripe to be delivered next."""
        self._begun = first_stripe
        """All before this one have been sent once."""
        self._stripes: dict[int, _Stripe] = {}
        self._pieces: list[memoryview] = []

    @property
    def has_gaps(self) -> bool:
        return self._head < self._begun

    def add(self, burst: Burst) -> bool:
        """Returns whether there may now be something to deliver or to ask for."""
        if not burst.originals:
            self._heartbeat(burst.stripe, oldest=burst.wave)
            return self.has_gaps
        number, symbol_bytes = unwrap(burst.stripe, self._head), burst.size - OVERHEAD_BYTES
        if number < self._head:
            return False
        if is_news := number > self._begun:
            self._note_begun(number)
        stripe = self._stripes.get(number) or self._stripes.setdefault(number, _Stripe())
        if not stripe.originals:
            stripe.originals = burst.originals
            stripe.symbol_bytes = symbol_bytes
            stripe.wave = burst.wave
            stripe.ask_at = -math.inf
        elif (stripe.originals, stripe.symbol_bytes) != (burst.originals, symbol_bytes):
            raise RejectedError("malformed")
        if stripe.is_whole or (self._memory.free_bytes <= 0 and number != self._head):
            return is_news
        before = len(stripe.symbols)
        stripe.symbols |= burst.symbols
        self._memory.free_bytes -= (len(stripe.symbols) - before) * symbol_bytes
        return is_news or stripe.is_whole

    def _heartbeat(self, begun: int, oldest: int) -> None:
        self._note_begun(unwrap(begun, self._head))
        oldest = min(unwrap(oldest, self._head), self._begun)
        for number in range(self._head, oldest):
            self._stripes.setdefault(number, _Stripe()).requests = _MAX_REQUESTS + 1

    def deliver(self, is_wanted: Callable[[int | None], bool]) -> list[M] | None:
        """The next batch's messages. A stripe that cannot or need not be had is passed over."""
        while (stripe := self._stripes.get(self._head, _Stripe())).is_whole or self.has_gaps:
            if not stripe.is_whole and stripe.requests <= _MAX_REQUESTS and is_wanted(stripe.wave):
                break
            self._advance()
            self.passed_over += not stripe.is_whole
            if stripe.is_whole and (batch := self._assemble(stripe)):
                try:
                    return self._decode(batch)
                except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                    raise RejectedError("malformed") from None
        return None

    def needs(
        self,
        is_wanted: Callable[[int | None], bool],
        now: float,
        backoff: Callable[[], float] = lambda: 0.0,
    ) -> list[Need]:
        """The stripes to ask about now, each with the number of datagrams that it lacks.

        `backoff` gives the seconds to wait, in case another receiver asks first.
        """
        needs = []
        for number in range(self._head, min(self._begun, self._head + MAX_REPAIRS_PER_REQUEST)):
            stripe = self._stripes.setdefault(number, _Stripe())
            if stripe.is_whole or now < stripe.ask_at or not is_wanted(stripe.wave):
                continue
            if stripe.ask_at == -math.inf:
                stripe.ask_at = now + backoff()
            if now >= stripe.ask_at:
                pause = min(_FIRST_RETRY_SECONDS * 1.3**stripe.requests, _LONGEST_RETRY_SECONDS)
                stripe.ask_at = now + pause + backoff()
                stripe.requests += 1
                needs.append(need := Need(number & 0xFFFF, stripe.originals - len(stripe.symbols)))
                if stripe.requests > 1 or need.count > _FEW_DATAGRAMS:
                    lacking = [index not in stripe.symbols for index in range(stripe.originals)]
                    need.lacking = to_bitmap(np.array(lacking, bool))
        return needs

    def close(self) -> None:
        while self._stripes:
            self._head = min(self._stripes)
            self._advance()

    def _note_begun(self, number: int) -> None:
        self._begun = max(self._begun, number)
        if number - self._head >= _MAX_STRIPES_AHEAD:
            self.close()
            self._head = self._begun = number

    def _advance(self) -> None:
        if stripe := self._stripes.pop(self._head, None):
            self._memory.free_bytes += len(stripe.symbols) * stripe.symbol_bytes
        self._head += 1
        self._begun = max(self._begun, self._head)

    def _assemble(self, stripe: _Stripe) -> Batch | None:
        content = b"".join(cauchy.recover(stripe.symbols, stripe.originals))  # pyright: ignore[reportArgumentType]
        if len(content) < PIECE.size:
            raise RejectedError("malformed")
        total, offset, length = PIECE.unpack_from(content)
        if total > MAX_REASSEMBLED_BYTES or not 0 < length <= total - offset:
            raise RejectedError("malformed")
        pieces, self._pieces = self._pieces if offset else [], []
        if sum(map(len, pieces)) != offset:
            return None
        pieces.append(memoryview(content)[PIECE.size :][:length])
        if offset + length < total:
            self._pieces = pieces
            return None
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)
