"""Loss patterns: which blocks each peer lacks. Together the peers always hold the whole file."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..protocol.base.units import parse_share
from ..protocol.errors import InputError

DEFAULT_PATTERN = "random:0.2"
_CHOICES = "random:P, burst:P, stripes, uneven:LOW-HIGH, truncated or source"
_SHARES = {"random": 1, "burst": 1, "uneven": 2, "stripes": 0, "truncated": 0, "source": 0}
_BURSTS_PER_PEER = 4


@dataclass(frozen=True)
class Pattern:
    kind: str
    shares: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        kind, colon, argument = text.strip().lower().partition(":")
        words = argument.split("-") if colon else []
        if _SHARES.get(kind) != len(words):
            raise InputError(f"a pattern is {_CHOICES}, not {text!r}")
        shares = tuple(_loss(word, f"in the pattern {text!r}, a loss") for word in words)
        if list(shares) != sorted(shares):
            raise InputError(f"in the pattern {text!r}, LOW must not exceed HIGH")
        return cls(kind, shares)

    def known(self, peers: int, blocks: int, rng: np.random.Generator) -> np.ndarray:
        """A mask by peer and block. A block that all would lack goes to one of them."""
        known = ~self._losses(peers, blocks, rng)
        orphans = np.flatnonzero(~known.any(axis=0))
        known[rng.integers(peers, size=len(orphans)), orphans] = True
        return known

    def _losses(self, peers: int, blocks: int, rng: np.random.Generator) -> np.ndarray:
        position, peer = np.arange(blocks), np.arange(peers)[:, None]
        match self.kind:
            case "random" | "uneven":
                rates = np.linspace(self.shares[0], self.shares[-1], peers)
                return np.array([rng.random(blocks) < rate for rate in rates])
            case "burst":
                return np.array([_bursts(blocks, self.shares[0], rng) for _ in range(peers)])
            case "stripes":
                return position * peers // max(blocks, 1) == peer
            case "truncated":
                lengths = rng.integers(blocks + 1, size=(peers, 1))
                lengths[0] = blocks
                return position >= lengths
            case _:
                return np.broadcast_to(peer > 0, (peers, blocks))


def peer_names(count: int) -> list[str]:
    return [f"peer{number:0{len(str(count))}}" for number in range(1, count + 1)]


def _loss(text: str, what: str) -> float:
    try:
        share = parse_share(text)
    except ValueError:
        share = -1.0
    if not 0 <= share <= 1:
        raise InputError(f"{what} must be from 0 to 1, such as 0.2 or 20%, not {text!r}")
    return share


def _bursts(blocks: int, share: float, rng: np.random.Generator) -> np.ndarray:
    """Exactly that share is lost, in a few runs of random length and place."""
    lost = round(share * blocks)

    def cut(total: int, parts: int) -> np.ndarray:
        return np.diff(np.sort(rng.integers(total + 1, size=parts - 1)), prepend=0, append=total)

    runs = np.empty(2 * _BURSTS_PER_PEER + 1, int)
    runs[0::2], runs[1::2] = cut(blocks - lost, _BURSTS_PER_PEER + 1), cut(lost, _BURSTS_PER_PEER)
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs)
