"""The real storage code in the simulator, over a model of a page cache and of a disk that fails.

Names, sizes and times are those of real files, and are durable at once. Contents are the model's,
and behave as on Linux: a write stays in the cache until a sync, and a failed sync is reported once
and leaves pages in the cache that the disk does not have.
"""

import builtins
import errno
import io
import itertools
import os
import random
import shutil
import stat
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from unittest import mock

from scenes import overwrite

from swapmeet.peer.storage.blocks import block_file
from swapmeet.peer.storage.disk import Disk
from swapmeet.protocol.content import folders
from swapmeet.protocol.content.index import BlockIndex

PAGE = 512
real_pwrite = os.pwrite
BOOKKEEPING = (".swapmeet-lock", ".swapmeet-spent", ".swapmeet-name")


@dataclass(frozen=True, kw_only=True)
class DiskFaults:
    """Chances, for each system call."""

    failed_read: float = 0.0
    failed_write: float = 0.0
    failed_sync: float = 0.0
    short: float = 0.0
    slow: float = 0.0
    """For each job."""


def failure(number=errno.EIO):
    return OSError(number, os.strerror(number))


class Inode:
    def __init__(self, descriptor, content):
        self.descriptor = descriptor  # It keeps the inode's number from being used again.
        self.disk, self.cache = bytearray(content), bytearray(content)
        self.dirty = set()
        self.unread_rot = {}
        """By offset, what was there before."""

    def fit(self):
        size = os.fstat(self.descriptor).st_size
        for content in (self.disk, self.cache):
            content[size:] = b""
            content.extend(bytes(size - len(content)))
        self.unread_rot = {at: byte for at, byte in self.unread_rot.items() if at < size}
        return self

    def write(self, offset, content):
        self.cache[offset : (end := offset + len(content))] = content
        self.dirty.update(range(offset // PAGE, -(-end // PAGE)))
        self.forget_rot(offset, end)

    def forget_rot(self, start, end):
        self.unread_rot = {at: was for at, was in self.unread_rot.items() if not start <= at < end}

    def write_back(self, is_written):
        for page in sorted(self.dirty):
            if is_written():
                place = slice(page * PAGE, (page + 1) * PAGE)
                self.disk[place] = self.cache[place]
        self.dirty.clear()

    def drop_clean_pages(self):
        for page in set(range(-(-len(self.disk) // PAGE))) - self.dirty:
            place = slice(page * PAGE, (page + 1) * PAGE)
            self.cache[place] = self.disk[place]

    def durable(self):
        """Nobody can know of rot that came after the last reading, so that is undone."""
        content = bytearray(self.disk)
        for offset, byte in self.unread_rot.items():
            content[offset] = byte
        return bytes(content)


class File(io.FileIO):
    def __init__(self, drive, *arguments, **options):
        super().__init__(*arguments, **options)
        self._drive = drive
        drive.inode(self.fileno())

    read, readall = io.RawIOBase.read, io.RawIOBase.readall

    def readinto(self, into):
        count = self._drive.read_at(self.fileno(), into, self.tell())
        self.seek(count, os.SEEK_CUR)
        return count

    def write(self, content):
        count = self._drive.write_at(self.fileno(), content, self.tell())
        self.seek(count, os.SEEK_CUR)
        return count


class SystemCalls(ExitStack):
    """While it is entered, the calls that touch files' contents go to `drive`, if that is set."""

    drive = None

    def __enter__(self):
        # Real time would decide whether a file's time is old enough to trust, and seeds would vary.
        clock = itertools.count(time.time_ns() + 10**14, 10**10)
        for owner, name, stand_in in [
            (io, "open", FaultyDrive.open),
            (builtins, "open", FaultyDrive.open),
            (folders, "FileIO", File),
            (block_file, "FileIO", File),
            (os, "preadv", lambda drive, file, into, at: drive.read_at(file, into[0], at)),
            (os, "pwrite", FaultyDrive.write_at),
            (os, "copy_file_range", FaultyDrive.copy_range),
            (os, "fsync", FaultyDrive.fsync),
            (os, "posix_fadvise", lambda drive, file, *_: drive.inode(file).drop_clean_pages()),
            (time, "time_ns", lambda _: next(clock)),
        ]:
            self._divert(owner, name, stand_in)
        self.enter_context(mock.patch.object(shutil, "_USE_CP_SENDFILE", False))
        return self

    def _divert(self, owner, name, stand_in):
        def call(*arguments, **options):
            if self.drive:
                return stand_in(self.drive, *arguments, **options)
            return real(*arguments, **options)

        if real := getattr(owner, name, None):
            self.enter_context(mock.patch.object(owner, name, call))


class FaultyDrive:
    """A `Drive`. If its peer reports success, it asserts that PATH is `expected`, durably."""

    def __init__(self, path, calls, seed, **settings):
        self.path, self.faults, self.expected = path, DiskFaults(), None
        self.has_misread_a_scan = False
        """Then its peer does not know of all that it has, until it scans again."""
        self._calls, self._dice, self._settings = calls, random.Random(seed), settings
        self._inodes, self._disk, self._call = {}, None, None
        self._times = itertools.count(1_100_000_000, 10)
        calls.callback(self._kill)
        for file in self._files():
            self._inode_at(file)

    def begin_run(self):
        self._kill()
        self._disk = Disk(self.path, "simulated", **self._settings).__enter__()

    def end_run(self, *, is_complete, is_last_run):
        disk, self._disk = self._disk, None
        with self._running("confirm"), ExitStack() as cleanup:
            cleanup.push(disk)
            if is_complete:
                disk.confirm(is_last_run=is_last_run)
        assert not is_complete or self._durable(self.path) == self.expected, "a false success"

    def job_seconds(self):
        return self._dice.random() if self._happens(self.faults.slow) else 0.001

    @property
    def kept_as(self):
        return self._disk.kept_as

    def __getattr__(self, name):
        """The rest of `Storage`."""

        def call(*arguments):
            self.has_misread_a_scan &= name != "scan"
            with self._running(name):
                return getattr(self._disk, name)(*arguments)

        return call

    def holding(self, manifest):
        """The blocks and the packets that another run would find."""
        self.begin_run()
        found = self.scan(BlockIndex(manifest))
        return found.known, found.packets

    # What befalls the disk.

    def rot(self):
        """Bytes change, and no file's time shows it."""
        for _, inode, span in self._somewhere():
            for offset in span[:: PAGE // 3]:
                if offset // PAGE not in inode.dirty and inode.cache[offset] == inode.disk[offset]:
                    inode.unread_rot.setdefault(offset, inode.disk[offset])
                    inode.cache[offset] = inode.disk[offset] = (inode.disk[offset] + 1) % 256

    def overwrite(self):
        """As another program would."""
        for path, inode, span in self._somewhere():
            inode.write(span.start, junk := self._dice.randbytes(len(span)))
            overwrite(path, span.start, junk)
            os.utime(inode.descriptor, (moment := next(self._times), moment))

    def cut_power(self):
        self._kill()
        for inode in self._inodes.values():
            inode.fit().write_back(lambda: self._happens(0.5))
            inode.drop_clean_pages()

    # The system calls.

    def open(self, file, mode="r", buffering=-1, *_, closefd=True, opener=None, **__):
        assert "b" in mode, "only binary files are modelled"
        raw = File(self, file, mode, closefd, opener)
        if not buffering:
            return raw
        if raw.readable() and raw.writable():
            return io.BufferedRandom(raw)
        return io.BufferedReader(raw) if raw.readable() else io.BufferedWriter(raw)

    def read_at(self, descriptor, into, offset):
        if self._happens(self.faults.failed_read):
            self.has_misread_a_scan |= self._call in ("scan", "search")
            raise failure()
        inode, into = self.inode(descriptor), memoryview(into).cast("B")
        content = inode.cache[offset : offset + self._perhaps_fewer(len(into))]
        into[: len(content)] = content
        if self._call != "answer":  # Rolling hashes are only hints, and are made without a check.
            inode.forget_rot(offset, offset + len(content))
        return len(content)

    def write_at(self, descriptor, content, offset):
        if self._happens(self.faults.failed_write):
            raise failure(self._dice.choice([errno.EIO, errno.ENOSPC]))
        content = bytes(content)
        count = real_pwrite(descriptor, content[: self._perhaps_fewer(len(content))], offset)
        self.inode(descriptor).write(offset, content[:count])
        return count

    def copy_range(self, source, sink, count, source_offset, sink_offset):
        count = self.read_at(source, content := bytearray(count), source_offset)
        return self.write_at(sink, content[:count], sink_offset)

    def fsync(self, descriptor):
        fails = self._happens(self.faults.failed_sync)
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            self.inode(descriptor).write_back(lambda: not fails or self._happens(0.5))
        if fails:
            raise failure()

    def inode(self, descriptor, content=b""):
        if (number := os.fstat(descriptor).st_ino) not in self._inodes:
            self._inodes[number] = Inode(os.dup(descriptor), content)
            self._calls.callback(os.close, self._inodes[number].descriptor)
        return self._inodes[number].fit()

    def _inode_at(self, path):
        with path.open("rb") as file:
            return self.inode(file.fileno(), file.read())

    @contextmanager
    def _running(self, call):
        self._calls.drive, self._call = self, call
        try:
            yield
        finally:
            self._calls.drive = None

    def _kill(self):
        """Its descriptors close, and its lock file stays."""
        if disk := self._disk:
            self._disk = None
            disk.__exit__(None, None, None)
            self.path.with_name(self.path.name + ".swapmeet-lock").touch()

    def _happens(self, chance):
        return bool(chance) and self._dice.random() < chance

    def _perhaps_fewer(self, count):
        return self._dice.randint(1, count) if count and self._happens(self.faults.short) else count

    def _files(self):
        return sorted(path for path in self.path.parent.rglob("*") if path.is_file())

    def _somewhere(self):
        """One stretch of one file, unless there is none."""
        files = [f for f in self._files() if f.stat().st_size and not f.name.endswith(BOOKKEEPING)]
        if files:
            inode = self._inode_at(path := self._dice.choice(files))
            start = self._dice.randrange(size := len(inode.disk))
            length = self._dice.choice([1, size // 4 + 1])
            yield path, inode, range(start, min(start + length, size))

    def _durable(self, path):
        if path.is_dir():
            return {inner.name: self._durable(inner) for inner in path.iterdir()}
        return self._inode_at(path).durable()
