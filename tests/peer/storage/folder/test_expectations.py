"""A copy keeps the user's edits, and the sender's privacy and hard links."""

import errno
import logging
import os
import subprocess

import pytest
from disks import ANOTHER_USER
from scenes import KIB, MIB, random_bytes
from trees import details, plant, read, update

from swapmeet.protocol import Manifest, SwapmeetError

ROWS = [b"%d,%s\n" % (n, random_bytes(20, n).hex().encode()) for n in range(600)]
TABLE = b"".join(ROWS)


def mode(path):
    return path.stat().st_mode & 0o7777


def fail(*_, **__):
    raise OSError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("is_folder", [False, True])
@pytest.mark.parametrize(
    ("mine", "is_kept"),
    [
        (TABLE[:9000] + b"!" + TABLE[9001:], True),
        (TABLE[:9000] + b"\0" + TABLE[9001:], True),
        (b"".join(row.upper() if n < 150 else row for n, row in enumerate(ROWS)), True),
        (b"".join(ROWS[:300] + ROWS[301:]), True),
        (TABLE + b"\n", True),
        (TABLE[:9000], False),
        (TABLE[:4096] + bytes(2048) + TABLE[6144:], False),
        (b"", False),
    ],
    ids=["a byte", "a zero", "150 rows", "a row fewer", "longer", "a start", "a gap", "empty"],
)
def test_a_small_file_is_kept_whenever_bytes_would_go(tmp_path, is_folder, mine, is_kept):
    def tree(content):
        return {"table": content} if is_folder else content

    path, source = plant(tmp_path / "path", tree(mine)), plant(tmp_path / "new", tree(TABLE))
    update(path, source, KIB, keeps_edits=not is_folder)
    assert read(path) == tree(TABLE)
    assert read(tmp_path / "path.old") == (tree(mine) if is_kept else None)


@pytest.mark.parametrize(("size", "is_kept"), [(16 * MIB, True), (16 * MIB + 1, False)])
def test_a_large_file_is_only_repaired(tmp_path, size, is_kept):
    content = random_bytes(size)
    path = plant(tmp_path / "path", {"f": b"edit" + content[4:]})
    update(path, plant(tmp_path / "new", {"f": content}), 64 * KIB)
    assert (tmp_path / "path.old").exists() == is_kept


@pytest.mark.parametrize("old", [None, {"key": b"1", "same": b"=", "mine": b"1", "dir": {}}])
def test_what_was_private_stays_private(tmp_path, old):
    new = {"key": b"2", "same": b"=", "mine": b"2", "team": b"2", "run": b"2", "dir": {"f": b"2"}}
    source, path = plant(tmp_path / "new", new), tmp_path / "path"
    wanted = {"key": 0o600, "same": 0o600, "team": 0o640, "run": 0o700, "dir": 0o700}
    (source / "run").chmod(0o755)
    public = Manifest.of_file(source).id
    for name, bits in wanted.items():
        (source / name).chmod(bits)
    if old:
        (plant(path, old) / "mine").chmod(0o600)

    def the_stage_is_shut():
        assert mode(tmp_path / "path.swapmeet-stage") == 0o700

    update(path, source, between=the_stage_is_shut)
    assert {name: mode(path / name) for name in wanted} == wanted
    assert mode(path / "mine") == (0o600 if old else 0o644)
    assert Manifest.of_file(source).id == public


def test_a_private_file_alone_stays_private(tmp_path):
    (source := plant(tmp_path / "key", TABLE)).chmod(0o600)
    part = tmp_path / "path.swapmeet-part"
    modes = []
    update(tmp_path / "path", source, between=lambda: modes.append(mode(part)))
    assert [*modes, mode(tmp_path / "path")] == [0o600, 0o600]


def linked(folder, content, names):
    plant(folder, {"sub": {}, names[0]: content})
    for name in names[1:]:
        (folder / name).hardlink_to(folder / names[0])
    return folder


def inodes(folder):
    return len({file.stat().st_ino for file in folder.rglob("*") if file.is_file()})


@pytest.mark.parametrize("content", [b"", b"tiny", TABLE], ids=len)
@pytest.mark.parametrize("old", [None, "copies", "linked", "another linked", "one name"])
def test_hard_links_are_kept_and_take_the_room_of_one(tmp_path, content, old):
    names, path = ["a", "sub/b", "z"], tmp_path / "path"
    source = linked(tmp_path / "new", content, names)
    if old in ("linked", "another linked"):
        linked(path, content if old == "linked" else b"other", names)
    elif old:
        plant(path, read(source) if old == "copies" else {"z": content})

    def one_is_staged_at_most():
        assert inodes(tmp_path / "path.swapmeet-stage") <= 1

    lacking = update(path, source, between=one_is_staged_at_most)
    assert (read(path), details(path), inodes(path)) == (read(source), details(source), 1)
    assert (tmp_path / "path.old").exists() == (old == "another linked")
    assert not lacking or old in (None, "another linked")
    first = (path / "a").stat().st_ino
    assert update(path, source) == [] and (path / "a").stat().st_ino == first


def test_names_that_the_sender_has_separated_are_separated(tmp_path):
    path = linked(tmp_path / "path", TABLE, ["a", "b"])
    update(path, plant(tmp_path / "new", new := {"a": TABLE, "b": TABLE[::-1], "sub": {}}))
    assert read(path) == new


def test_a_file_system_without_hard_links_gets_copies_and_backups(tmp_path, monkeypatch):
    source, path = linked(tmp_path / "new", TABLE, ["a", "b"]), tmp_path / "path"
    plant(path, old := {"a": b"mine", "gone": b"mine too"})
    monkeypatch.setattr(os, "link", fail)
    update(path, source, delete=True)
    assert (read(path), inodes(path), read(tmp_path / "path.old")) == (read(source), 2, old)


def test_entries_that_stay_are_counted(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    path = plant(tmp_path / "path", {"mine": b"1", "logs": {"a": b"2", "b": b"3"}})
    update(path, source := plant(tmp_path / "new", {"f": b"4"}))
    assert "path still has 4 entries that the sender lacks" in caplog.text
    caplog.clear()
    update(path, source, delete=True)
    assert not caplog.text


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, for another group")
def test_a_new_file_gets_the_group_and_the_acl_that_its_folder_gives(tmp_path, need):
    path = plant(tmp_path / "path", {"shared": {}})
    os.chown(path / "shared", -1, ANOTHER_USER)
    (path / "shared").chmod(0o2775)
    subprocess.run([need("setfacl", "acl"), "-dm", "u:1234:rw", path / "shared"], check=True)
    update(path, plant(tmp_path / "new", {"shared": {"f": b"1", "deep": {"g": b"2"}}}))

    def rights(file):
        return file.stat().st_gid, mode(file), os.getxattr(file, "system.posix_acl_access")

    by_hand = rights(plant(path / "shared/by hand", b""))
    assert rights(path / "shared/f") == rights(path / "shared/deep/g") == by_hand


@pytest.mark.parametrize("name", ["b", "c"], ids=["written", "made"])
def test_a_file_saved_in_the_midst_of_the_swap_undoes_it(tmp_path, monkeypatch, name):
    path = plant(tmp_path / "path", old := {"a": b"1", "b": b"2", "gone": {"x": b"3"}})
    source, replace = plant(tmp_path / "new", dict.fromkeys("abc", b"new")), os.replace
    with monkeypatch.context() as patch, pytest.raises(SwapmeetError, match="another program"):
        patch.setattr(os, "replace", lambda *both: (replace(*both), plant(path / name, b"saved")))
        update(path, source, delete=True)
    assert (read(path), read(tmp_path / "path.old")) == (old | {name: b"saved"}, None)
    assert update(path, source) == []


def test_what_the_sender_excludes_is_neither_deleted_nor_counted(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    spared = {"local.conf": b"1", "cache": {"x": b"2"}, "old": {"a.conf": b"3"}}
    path = plant(tmp_path / "path", spared | {"old": spared["old"] | {"b": b"4"}})
    source = plant(tmp_path / "new", {"f": b"5", "local.conf": b"the sender's"})
    update(path, source, exclude=["*.conf", "/cache/"])
    assert "has 2 entries" in caplog.text
    update(path, source, exclude=["*.conf", "/cache/"], delete=True)
    assert read(path) == spared | {"f": b"5"}


def test_a_folder_that_is_reused_is_not_deleted(tmp_path):
    path = plant(tmp_path / "path", {"old": {"v1": {"f": TABLE}, "junk": b"1"}})
    update(path, plant(tmp_path / "new", {"f": TABLE}), delete=True, reuse=[path / "old/v1"])
    assert read(path) == {"f": TABLE, "old": {"v1": {"f": TABLE}}}


def test_an_edited_file_is_kept_though_the_sender_has_its_like_elsewhere(tmp_path):
    path = plant(tmp_path / "path", old := {"config": b"production"})
    update(path, plant(tmp_path / "new", {"config": b"default", "example": b"production"}))
    assert read(tmp_path / "path.old") == old


def test_an_acl_at_the_sender_does_not_open_a_file_to_its_group(tmp_path, need):
    (plant(source := tmp_path / "new", {"key": b"1"}) / "key").chmod(0o600)
    subprocess.run([need("setfacl", "acl"), "-m", "u:1234:r", source / "key"], check=True)
    update(tmp_path / "path", source)
    assert mode(tmp_path / "path/key") == 0o600


@pytest.mark.parametrize("old", [{"b": b"2"}, {"a": b"2", "b": b"2"}])
def test_a_hard_link_does_not_open_a_private_file_of_the_receivers(tmp_path, old):
    (plant(path := tmp_path / "path", old) / "b").chmod(0o600)
    update(path, source := linked(tmp_path / "new", b"2", ["a", "b"]))
    assert (read(path), mode(path / "b"), inodes(path)) == (read(source), 0o600, len(old))


def test_a_file_system_may_grow_files_only_by_writing(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "ftruncate", fail)
    update(tmp_path / "path", source := plant(tmp_path / "new", {"f": TABLE, "zeros": bytes(99)}))
    assert read(tmp_path / "path") == read(source)


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_sync_that_a_file_server_refuses_is_a_failure(tmp_path, monkeypatch, is_folder):
    old, new = ({"f": content} if is_folder else content for content in (b"mine", TABLE))
    path, source = plant(tmp_path / "path", old), plant(tmp_path / "new", new)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(SwapmeetError, match="not permitted"):
        update(path, source)
    assert read(path) == old


def test_a_backup_that_is_still_a_link_is_not_overwritten_in_place(tmp_path, caplog):
    (tmp_path / "path.old").hardlink_to(path := plant(tmp_path / "path", old := TABLE[::-1]))
    update(path, plant(tmp_path / "new", TABLE), in_place=True)
    assert [read(each) for each in tmp_path.glob("path.old*")] == [old]
    assert "path.old has only the parts that were overwritten" in caplog.text


def test_a_link_to_a_missing_folder_names_that_folder(tmp_path):
    (tmp_path / "path").symlink_to("nowhere/file")
    with pytest.raises(SwapmeetError, match="nowhere does not exist"):
        update(tmp_path / "path", plant(tmp_path / "new", TABLE))
