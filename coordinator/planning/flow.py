"""Submodular minimisation by augmenting paths.

When each peer j sends R_j packets, the highest rank that a receiver can reach is

    the minimum of rank(S) + R(everyone outside S), over the groups S that contain the receiver.

That is max-flow min-cut for raw blocks, and the matroid intersection theorem for coded ones. One
search serves both. A sender with packets to spare takes over vectors from another, which frees
that one to take over from a third, until the last takes vectors that nobody was sending. Along a
shortest such path no exchange spoils a later one, so each path gains at least one dimension.
"""

from itertools import pairwise

from .holdings import NOBODY, Holdings


class Flow:
    """What one receiver gets from the others at the given rates."""

    def __init__(self, holdings: Holdings, receiver: int, rates: list[int]) -> None:
        self.receiver = receiver
        self.routes = [part.route(receiver) for part in holdings.parts]
        self.senders = [peer for peer, rate in enumerate(rates) if rate > 0 and peer != receiver]
        self.spare = {peer: rates[peer] for peer in self.senders}
        self.rank = holdings.ranks[receiver]
        for route in self.routes:  # A route may remember an earlier flow, at other rates.
            for owner, load in list(route.loads.items()):
                if owner != NOBODY and load:
                    kept = min(load, self.spare.get(owner, 0))
                    route.move(NOBODY, owner, load - kept)
                    self.spare[owner] = self.spare.get(owner, 0) - kept
                    self.rank += kept

    def bottleneck(self, target: int) -> set[int] | None:
        """Raise `rank` to `target` or more. If it stops short, give the minimising group S."""
        for sender in self.senders:
            if self.rank < target:
                self._push([sender, NOBODY])
        while self.rank < target:
            parents = self._search()
            if NOBODY not in parents:
                return {self.receiver, *parents}
            path = [NOBODY]
            while (parent := parents[path[-1]]) is not None:
                path.append(parent)
            self._push(path[::-1])
        return None

    def _search(self) -> dict[int, int | None]:
        """Breadth first, from the senders with packets to spare, until it meets NOBODY."""
        queue = [sender for sender in self.senders if self.spare[sender]]
        parents: dict[int, int | None] = dict.fromkeys(queue)
        unseen = {NOBODY, *self.senders}.difference(queue)
        for sender in queue:
            for route in self.routes:
                for owner in route.displaceable(sender, unseen):
                    parents[owner] = sender
                    if owner == NOBODY:
                        return parents
                    unseen.remove(owner)
                    queue.append(owner)
        return parents

    def _push(self, path: list[int]) -> None:
        """Each peer on the path takes over all that it can from the next."""
        for sender, owner in pairwise(path):
            for route in self.routes:
                if not self.spare[sender]:
                    break
                moved = route.move(sender, owner, self.spare[sender])
                self.spare[sender] -= moved
                if owner == NOBODY:
                    self.rank += moved
                else:
                    self.spare[owner] += moved
