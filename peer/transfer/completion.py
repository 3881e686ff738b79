"""Getting a peer's file to an exact state on disk: syncing, finishing, and scanning again whenever
something that was verified turns out to be wrong."""

import logging

import numpy as np

from ...protocol.base.limits import MIB
from ...protocol.base.states import Machine
from ...protocol.content.index import BlockIndex
from ...protocol.errors import SwapmeetError
from ..states import State
from .jobs import Decode, Finish, Job, Scan, ScanResult, Sync, Verify
from .pollution import PollutionTracer
from .receiver import Receiver

log = logging.getLogger(__name__)

_MAX_RESCANS = 5
_SYNC_BYTES = (MIB, 16 * MIB)


class Completion:
    def __init__(
        self, index: BlockIndex, receiver: Receiver, machine: Machine[State], jobs: list[Job]
    ) -> None:
        self.rescans = 0
        """Only those for damage count."""
        self.kept_old = self.is_mismatched = False
        self.wants_full_hashes = False
        """A block may have only its short hash in common with the right one."""
        self._index, self._receiver, self._machine, self._jobs = index, receiver, machine, jobs
        self._scanning: Scan | None = None
        self._finishing: Finish | None = None
        self._is_verifying = self._is_unproven = False
        self._unsynced_bytes, self._is_syncing = _SYNC_BYTES[1], False

    @property
    def accused(self) -> list[int]:
        """Nobody is, for as long as the wrong block may be this peer's own."""
        is_in_doubt = self._is_verifying or not self._index.has_full_hashes
        return [] if is_in_doubt else sorted(self._receiver.tracer.accused)

    def verify(self, job: Verify) -> None:
        """The full hashes have come."""
        self.wants_full_hashes, self._is_verifying = False, True
        self._jobs.append(job)

    def advance(self) -> None:
        if self._machine.state != State.TRADING:
            return
        is_whole = not self._receiver.is_decoding and self._receiver.buffer.known.all()
        if self._is_sync_due():
            self._unsynced_bytes, self._is_syncing = 0, True
            self._jobs.append(Sync())
        # With full hashes `Finish` has nothing to prove, so they must not come while it runs.
        if is_whole and not self._is_verifying:
            self._machine.enter(State.FINISHING)
            self._finishing, self.wants_full_hashes = Finish(), False
            self._jobs.append(self._finishing)

    def finish_job(self, job: Job) -> None:
        match job:
            case Decode():
                if job.digests and not self._index.has_full_hashes and not self._is_verifying:
                    self.wants_full_hashes = True
                self._unsynced_bytes += len(job.blocks) * self._index.manifest.block_size
            case Sync():
                self._is_syncing = False
            case Scan(result=ScanResult(buffer=buffer)) if job is self._scanning:
                self._receiver.replace_buffer(buffer)
                self._machine.enter(State.TRADING)
            case Verify():
                self._verified(is_exact=job.is_exact)
            case Finish() if job is not self._finishing:
                return
            case Finish(unproven=True):
                self._await_full_hashes()
            case Finish(mismatch=True):
                self.is_mismatched = True
            case Finish(damaged=False):
                self._machine.enter(State.COMPLETE)
                self.kept_old = job.kept_old
        if job.damaged and self._machine.state != State.SCANNING:
            self._count_damage()
            self._rescan()

    def _is_sync_due(self) -> bool:
        """Ever more often toward the end, so that little is left to wait for there."""
        if self._is_syncing or self._unsynced_bytes < _SYNC_BYTES[0]:
            return False
        lacking = int(np.count_nonzero(~self._receiver.buffer.known))  # NumPy's may have 32 bits.
        lacking_bytes = lacking * self._index.manifest.block_size
        return self._unsynced_bytes >= min(lacking_bytes, _SYNC_BYTES[1])

    def _await_full_hashes(self) -> None:
        """Nothing is sent until the full hashes show which block is wrong."""
        self._machine.enter(State.SCANNING)
        self._is_unproven, self.wants_full_hashes = True, not self._is_verifying

    def _verified(self, *, is_exact: bool) -> None:
        if not is_exact:
            log.info("two different blocks have the same short hash; scanning with full hashes")
            self._receiver.tracer = PollutionTracer()
        if self._is_unproven or not is_exact:
            self._rescan()
        self._is_verifying = self._is_unproven = False

    def _count_damage(self) -> None:
        self.rescans += 1
        if self.rescans > _MAX_RESCANS:
            raise SwapmeetError(
                f"verified data has changed on disk {self.rescans} times; "
                "the disk is failing, or another program is writing to the file"
            )
        log.warning("verified data has changed on disk; scanning again")

    def _rescan(self) -> None:
        self._machine.enter(State.SCANNING)
        self._finishing, self._scanning = None, Scan()
        self._jobs.append(self._scanning)
