"""Folders as dictionaries, and a peer's disk brought up to date without a network."""

import stat
from typing import NamedTuple

from swapmeet.peer.storage.disk import Disk
from swapmeet.protocol import Manifest
from swapmeet.protocol.content.briefs import from_brief, to_brief
from swapmeet.protocol.content.folders import stream_at
from swapmeet.protocol.content.index import BlockIndex
from swapmeet.protocol.content.manifest import listing_of, rolling_of


class Link(NamedTuple):
    target: str


def plant(path, tree):
    """Bytes are a file, and a dictionary is a folder."""
    if isinstance(tree, dict):
        path.mkdir()
        for name, inner in tree.items():
            plant(path / name, inner)
    elif isinstance(tree, Link):
        path.symlink_to(tree.target)
    else:
        path.write_bytes(tree)
    return path


def read(path):
    if path.is_symlink():
        return Link(str(path.readlink()))
    if path.is_dir():
        return {inner.name: read(inner) for inner in path.iterdir()}
    return path.read_bytes() if path.exists() else None


def details(root):
    """The time of everything, and the executable bit of each file."""
    statuses = {path.relative_to(root): path.lstat() for path in [root, *root.rglob("*")]}
    return {
        name: (status.st_mtime_ns, stat.S_ISREG(status.st_mode) and status.st_mode & stat.S_IXUSR)
        for name, status in statuses.items()
    }


def leaves(tree, path=()):
    if not isinstance(tree, dict):
        return {path: tree}
    return {at: x for name in tree for at, x in leaves(tree[name], (*path, name)).items()}


def _stream_of(original, manifest):
    if not (listing := listing_of(manifest)):
        return original.read_bytes()
    stream_at(original, listing).read(0, content := memoryview(bytearray(manifest.size)))
    return content


def update(path, original, block_size=64, *, before=None, between=None, scans=1, **options):
    """As a peer does it. Returns the numbers of the blocks that had to come.

    `before` is called once the original has been read, and `between` once all has come.
    """
    manifest = Manifest.of_file(original, block_size, exclude=options.pop("exclude", ()))
    brief = to_brief(manifest, abridge=True, shrink=True)
    index = BlockIndex(from_brief(brief, manifest.id, may_be_abridged=True))
    content, lacking = bytes(_stream_of(original, manifest)) + bytes(block_size), []
    if before:
        before()
    with options.pop("kind", Disk)(path, "", **options) as disk:
        for _ in range(scans):
            found = disk.scan(index)
            if found.unsearched_bytes and not found.known.all():
                found = disk.search(rolling_of(manifest))
            for block in (~found.known).nonzero()[0].tolist():
                payload = memoryview(content)[block * block_size :][:block_size]
                assert index.matches(block, payload)
                disk.write({block: payload})
                lacking.append(block)
            if between:
                between()
            if disk.finish():
                disk.confirm(is_last_run=True)
                return lacking
    raise AssertionError("it did not finish")
