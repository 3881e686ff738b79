"""The user's folder, as the blocks of one stream."""

import logging
import os
import stat
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ....protocol.base.files import Fingerprint
from ....protocol.base.syncing import CAN_DROP_CACHE, drop_cache, sync_all
from ....protocol.content.folders import Stream
from ....protocol.content.index import BlockIndex
from ....protocol.content.listing import Kind, Listing
from ....protocol.errors import SwapmeetError
from ..reuse.search import Seed
from ..target import Settings, Step
from . import file_system_limits, hard_links
from .attributes import Attributes
from .backup import Backups, Finds, would_be_lost
from .existing import Existing
from .plan import Outgoing, Plan
from .scanning import Scan
from .spared import Spared
from .stage import Place, Stage, remove
from .swap import Swap
from .work_areas import Areas

log = logging.getLogger(__name__)


class FolderTarget:
    """A `Target`."""

    has_surplus = False

    def __init__(
        self, path: Path, index: BlockIndex, listing: Listing, settings: Settings, step: Step
    ) -> None:
        self.seeds: list[Seed] = []
        self.kept_as: Path | None = None
        self._path, self._index, self._listing = path, index, listing
        self._settings, self._step = settings, step
        self._spared = Spared(path, settings)
        self._attributes = Attributes(listing, settings.metadata)
        self._stage = self._new_stage()
        self._renamed: dict[bytes, int] = {}
        self._switching = threading.RLock()  # Held while a file is moved, read or written.
        self._finishing = threading.Lock()  # Held through a scan, and from the check to the swap.
        self._finished_as: int | None = None
        self._is_scanned = False

    def bytes_to_scan(self) -> int:
        return self._index.manifest.size

    def scan(self) -> np.ndarray:
        with self._finishing, self._switching, self._explained():
            if self._is_scanned:
                self._stage.tidy()
                self._stage = self._new_stage()
            self._finished_as, self._is_scanned, stage = None, True, self._stage
            file_system_limits.check_lengths(stage)
            stage.link_targets = hard_links.link_targets(stage, self._settings.metadata)
            scan = Scan(stage, self._index, self._step)
            scan.find_unchanged(self._attributes)
            plan = Plan(stage.areas.existing, stage, self._spared, self._step)
            file_system_limits.check_names(stage, plan.incoming)
            stage.resume()
            file_system_limits.check_room(stage, plan.incoming, self._index)
            known = scan.gather(self._settings.reuse)
            self.seeds, self._renamed = scan.seeds, scan.renamed
            return known

    def read(self, block: int, into: memoryview) -> None:
        with self._switching:
            self._stage.stream.read(block * self._index.manifest.block_size, into)

    def write(self, blocks: Mapping[int, memoryview]) -> None:
        with self._switching, self._explained():
            for block, content in blocks.items() if self._finished_as is None else ():
                for twin in self._index.twins(block):
                    offset = twin * self._index.manifest.block_size
                    self._stage.write(offset, content[: self._index.length(twin)])

    def sync(self) -> None:
        """Many files are synced far more quickly together, which `finish` does."""

    def finish(self) -> bool:
        """Swap the folder in if every block of it reads back right from the disk."""
        with self._finishing, self._explained():
            stage, existing = self._stage, self._look()
            for number in stage.unplaced():
                stage.create(number)
            places = zip(stage.places, existing.is_present, strict=True)
            if (Place.FINAL, False) in places or self._state() is None:
                return False
            plan = Plan(existing, stage, self._spared, self._step)
            swap = Swap(plan, stage, self._attributes, self._switching, self._step)
            swap.prepare()
            self._write_out()
            if (state := self._state()) is None or not self._is_right():
                return False
            self._index.prove()
            lost = self._lost(plan)
            if state != self._state():
                return False
            backups = Backups(stage, lost)
            try:
                swap.run({old.path for old in lost}, backups)
            finally:
                self.kept_as = backups.made[0] if backups.made else self.kept_as
            self._finished_as = self._state()
            self._report(plan, backups)
        return self._finished_as is not None

    def confirm(self) -> None:
        state, stage = self._state(), self._stage
        is_whole = state is not None and (state == self._finished_as or self._is_right())
        for number, entry in enumerate(self._listing.entries):
            path = stage.final(number)
            if entry.kind == Kind.LINK:
                is_whole = is_whole and os.path.islink(path) and os.readlink(path) == entry.target
            elif entry.kind == Kind.FOLDER:
                is_whole = is_whole and os.path.isdir(path)
        if not is_whole:
            raise SwapmeetError(f"{self._path} was complete, but has been changed or moved since")

    def close(self) -> None:
        self._stage.tidy()

    def _look(self) -> Existing:
        return Existing(self._path, self._listing, self._step, delete=self._settings.delete)

    def _new_stage(self) -> Stage:
        return Stage(Areas(self._look()), self._listing, self._index.manifest.id)

    def _write_out(self) -> None:
        """Another program may have been told of our failed write, so the cache is not believed."""
        staged = self._stage.staged_files()
        try:
            sync_all(staged)
        except OSError as error:
            if not CAN_DROP_CACHE:  # The next run could not tell what is missing.
                self._stage.clear()
            error.filename = self._path
            raise
        finally:
            drop_cache(staged)

    def _is_right(self) -> bool:
        """A staged file that cannot be read is dropped, and will come again."""
        index, manifest, errors = self._index, self._index.manifest, list[OSError]()
        stream = Stream(self._listing, self._stage.locate, errors.append)
        identities, _ = index.identify_content(stream.read, manifest.size, self._step)
        for path in {error.filename for error in errors}.intersection(self._stage.staged_files()):
            remove(path)
        return not errors and np.array_equal(identities, index.first_twin)

    def _lost(self, plan: Plan) -> list[Outgoing]:
        if self._settings.no_backup:
            return []
        moved = {os.fsencode(seed.path): len(seed.offsets) for seed in self.seeds}
        finds = Finds(self._renamed, moved, self._index.manifest.block_size)
        return [old for old in plan.outgoing if would_be_lost(old, self._stage, finds, self._step)]

    def _state(self) -> int | None:
        """What changes with any file. None if one is missing, or has the wrong size."""
        state = 0
        with suppress(OSError):
            for number, entry in enumerate(self._listing.entries):
                if path := self._stage.locate(number):
                    status = os.lstat(path)
                    if status.st_size != entry.size or not stat.S_ISREG(status.st_mode):
                        return None
                    state = hash((state, Fingerprint.of(status)))
            return state
        return None

    def _report(self, plan: Plan, backups: Backups) -> None:
        self._attributes.report()
        for folder in backups.made[1:]:
            log.warning("the old files of another file system are kept in %s", folder)
        mounts = {plan.existing.tops[folder] for folder in plan.existing.extras} - {0}
        staying = plan.count_staying()
        if self._settings.delete:
            for path in [*plan.spared_mounts, *map(plan.existing.path, mounts if staying else ())]:
                log.warning("nothing is deleted from %s, which is a mount", os.fsdecode(path))
        elif staying:
            what = "1 entry" if staying == 1 else f"{staying:,} entries"
            message = "%s still has %s that the sender lacks; --delete removes such entries"
            log.info(message, self._path.name, what)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            where = os.fsdecode(error.filename2 or error.filename or self._path)
            raise SwapmeetError(f"cannot write {where}: {error.strerror or error}") from error
