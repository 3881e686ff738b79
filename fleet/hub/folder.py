"""A hub's folder: its invite, its key, its state, and its releases."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from ...protocol import InputError, Ticket
from ...protocol.base.files import explained, write_atomically
from ...protocol.wire.address import Address
from ..home import DamagedError, Home
from ..limits import MAX_SIGNERS
from ..releases.contents import ContentStore
from ..releases.keys import LocalKey, fingerprint
from ..wire.invite import Invite, first_trust
from .state import State

log = logging.getLogger(__name__)


class HubFolder:
    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path))
        self.home, self.store = Home(self.path), ContentStore(self.path / "releases")
        self.invite_file = self.path / "invite"

    def check(self, signers: Sequence[bytes]) -> None:
        """Before anything is created."""
        if len(signers) > MAX_SIGNERS:
            raise InputError(f"a fleet has at most {MAX_SIGNERS} signers, not {len(signers)}")
        with explained("use", self.path):
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"{self.path} is not a folder")
            if self.invite_file.exists() or self.home.state_file.exists():
                return
            if not signers:
                raise InputError(
                    f"{self.path} has no fleet yet; start one by giving a publisher's public key "
                    "as --signer"
                )
            if self.store.is_foreign():
                raise InputError(f"{self.store.folder} is in the way; give an empty folder")

    def load(self) -> tuple[Invite, State] | None:
        """A hub that has lost its state, but not its invite, learns the rest from its devices."""
        try:
            state = self.home.load(State)
        except DamagedError as error:
            raise InputError(
                f"{error}; restore it from a backup, or move it away, and the hub will learn "
                "what it can from its devices"
            ) from None
        if not state and not self.invite_file.exists():
            return None
        invite = Invite.parse(state.invite) if state else Invite.load(self.invite_file)
        state = state or State(invite=str(invite))
        whole = {signed.digest for signed in self.store.whole()}
        for rollout in state.rollouts:
            rollout.is_held &= rollout.signed.digest in whole
        return invite, state

    def key(self, invite: Invite | None) -> LocalKey:
        key = self.home.load_key()
        if invite and (not key or key.public != first_trust(invite).hub_key):
            raise InputError(
                f"{self.home.key_file} is not the key that this fleet's devices trust; "
                "restore it from a backup"
            )
        return key or self.home.make_key()

    def prune(self, kept: set[int], known_number: int) -> None:
        """A whole release that the state has yet to learn of may be the only copy."""
        later = {signed.number for signed in self.store.whole() if signed.number > known_number}
        self.store.prune(kept | later)

    def publish_invite(self, invite: Invite) -> None:
        content = f"{invite}\n".encode()
        with explained("read", self.invite_file):
            is_there = self.invite_file.is_file() and self.invite_file.read_bytes() == content
        if not is_there:
            write_atomically(self.invite_file, content, private=True)


def invite_for(
    ticket: Ticket,
    key: LocalKey,
    signers: Sequence[bytes],
    earlier: tuple[Invite, State] | None,
    nodes: Sequence[Address],
) -> Invite:
    """Only its addresses ever change. Without `nodes`, the hub runs the broker."""
    place = not nodes, tuple(nodes[1:])
    if not earlier:
        return Invite(ticket, key.public, tuple(dict.fromkeys(signers)), *place)
    first = first_trust(earlier[0])
    for signer in set(signers).difference(first.keys, first.extended(earlier[1].lists).keys):
        log.warning(
            "--signer counts only at the first start; to add %s, use `swapmeet fleet trust`",
            fingerprint(signer),
        )
    return Invite(ticket, key.public, first.keys, *place)
