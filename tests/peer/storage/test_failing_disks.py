"""Success means exact after a remount. Otherwise each file is old or new, and none is lost."""

import shutil

import pytest
from disks import Card, Ext4, run_update
from scenes import KIB, MIB, random_bytes
from trees import Link, details, leaves, plant, read

from swapmeet.protocol.wire.records import Label

LONG, OTHER = random_bytes(9 * KIB), random_bytes(9 * KIB, 1)
OLD = {"a": b"1", "b": {"c": b"2"}, "d": Link("a"), "e": LONG, "gone": b"3", "f": b"4", "s": b"="}
NEW = {"a": b"5", "b": b"6", "d": Link("b"), "moved": LONG, "f": {"g": b"7"}, "s": b"="}
CASES = {
    "folder": (OLD, NEW, {"delete": True}),
    "file": (LONG[: 4 * KIB] + b"my edit", LONG, {"keeps_edits": True}),
    "gaps": (LONG[: 4 * KIB], LONG, {}),
    "in place": (OTHER, LONG, {"in_place": True}),
}
CHANGES = "write,pwrite64,ftruncate,copy_file_range,fsync,syncfs,fadvise64,utimensat,"
CHANGES += "/^(rename|link|symlink|unlink|mkdir|rmdir|f?chmod)"
QUERIES = "openat,close,read,lseek,/^(pread|getdents|readlink|.*stat|.*access|.*xattr),flock,ioctl"


def each_call(calls):
    return [(name, turn) for name, count in calls.items() for turn in range(1, count + 1)]


def assert_old_or_new(folder, kind, *, has_journal=True):
    old, new, _ = CASES[kind]
    now = {at: x for at, x in leaves(read(folder / "path")).items() if "swapmeet" not in str(at)}
    kept = [x for each in folder.rglob("*[.-]old*") for x in leaves(read(each)).values()]
    if not has_journal:  # A new folder may show the stale names of a block that it was given.
        now = {at: x for at, x in now.items() if at in leaves(old) | leaves(new)}
    if kind == "folder":
        assert now.items() <= leaves(old).items() | leaves(new).items()
        assert {("a",), ("d",), ("s",)} <= now.keys()
        assert set(leaves(old).values()) - {LONG} <= {*now.values(), *kept}
    elif kind == "gaps":
        assert now[()].startswith(old)
    else:
        assert old in [now[()], *kept]
        assert kind == "in place" or now[()] in (old, new)


def fault(name, calls, how, every=1, mark=pytest.mark.slow):
    return pytest.param(calls, how, every, id=name, marks=mark)


@pytest.mark.parametrize("kind", CASES)
@pytest.mark.parametrize(
    ("calls", "fault", "every"),
    [
        fault("changes fail", CHANGES, "error=EIO"),
        fault("it is killed", CHANGES, "signal=KILL"),
        fault("some queries fail", QUERIES, "error=EIO", every=11),
        fault("queries fail", QUERIES, "error=EIO", mark=pytest.mark.soak),
        fault("it is full", CHANGES, "error=ENOSPC", mark=pytest.mark.soak),
    ],
)
def test_each_system_call_fails_in_turn(tmp_path, need, kind, calls, fault, every):
    need("strace", "strace")
    old, new, options = CASES[kind]
    source, folder = plant(tmp_path / "new", new), tmp_path / "device"

    def run(*strace):
        return run_update(folder / "path", source, 4 * KIB, strace=strace, scans=3, **options)

    plant(folder, {"path": old})
    outcomes = set()
    for name, turn in each_call(run(f"--trace={calls}").calls)[::every]:
        shutil.rmtree(folder)
        plant(folder, {"path": old})
        print(name, turn)
        error, _, said, _ = run(f"--trace={name}", f"--inject={name}:{fault}:when={turn}")
        outcomes.add(bool(error))
        assert_old_or_new(folder, kind)
        if error and "nothing has been changed" in error:
            assert read(folder / "path") == old and not list(folder.glob("path.old*"))
        is_swapped = kind in ("folder", "file") and read(folder / "path") == new
        if error and is_swapped and name == "fsync" and "EIO" in fault:
            assert "has been updated" in error
            assert "a backup is kept as" in said
        assert not error or run().error is None
        assert_old_or_new(folder, kind)
        shutil.rmtree(folder / "path/.swapmeet-old", ignore_errors=True)
        assert read(folder / "path") == new
    assert True in outcomes


@pytest.mark.parametrize("files", [1, 20, 100])
def test_a_card_that_fails_late_changes_nothing_and_is_not_believed(tmp_path, mounts, files):
    def version(seed):
        parts = {str(n): random_bytes(6 * MIB // files, seed + n) for n in range(files)}
        return parts if files > 1 else parts["0"]

    card, old, new = Card(mounts, tmp_path, 32), version(0), version(1000)
    source, seen = plant(tmp_path / "new", new), mounts.view(path := card.top / "path")
    plant(seen, old)
    card.fail()
    error = run_update(path, source, 16 * KIB, host=mounts).error
    assert error.startswith(f"cannot write {path}")
    assert read(seen) == old
    card.recover()
    again = run_update(path, source, 16 * KIB, host=mounts)
    assert again.error is None and again.lacking
    card.remount()
    assert (read(seen), read(seen.with_name("path.old"))) == (new, old)


@pytest.mark.parametrize("journal", ["-O has_journal", "-O ^has_journal"])
@pytest.mark.parametrize("kind", [*CASES, "whole"])
def test_success_outlasts_a_power_cut(tmp_path, mounts, kind, journal):
    old, new, options = CASES.get(kind, (LONG, LONG, {}))
    disk, source = Ext4(mounts, tmp_path / "image", tmp_path / "disk"), plant(tmp_path / "new", new)
    (source / "a" if kind == "folder" else source).chmod(0o755)
    label = Label(name=b"new", is_executable=True, modified_ns=source.stat().st_mtime_ns)
    seen = mounts.view(folder := disk.format(16, journal).top / "device")
    plant(seen, {"path": old})
    if kind != "whole":
        disk.remount()
    assert not run_update(folder / "path", source, KIB, host=mounts, label=label, **options).error
    disk.cut_power()
    assert (read(seen / "path"), details(seen / "path")) == (new, details(source))
    if kind in CASES:
        assert_old_or_new(seen, kind)


@pytest.mark.slow
@pytest.mark.parametrize("journal", ["-O has_journal", "-O ^has_journal"])
@pytest.mark.parametrize("kind", CASES)
def test_a_power_cut_at_any_change_loses_nothing(tmp_path, mounts, need, kind, journal):
    need("strace", "strace")
    old, new, options = CASES[kind]
    disk, source = Ext4(mounts, tmp_path / "image", tmp_path / "disk"), plant(tmp_path / "new", new)
    seen = mounts.view(folder := disk.format(16, journal).top / "device")

    def run(*strace):
        return run_update(folder / "path", source, 4 * KIB, host=mounts, strace=strace, **options)

    def start_again():
        shutil.rmtree(seen, ignore_errors=True)
        plant(seen, {"path": old})
        mounts.run(f"sync -f {folder}")

    start_again()
    cuts = each_call(run("--trace=fsync,/^(rename|unlink|rmdir)").calls)
    assert len(cuts) > 2
    for name, turn in cuts:
        start_again()
        print(name, turn)
        assert run(f"--trace={name}", f"--inject={name}:signal=KILL:when={turn}").error == "killed"
        disk.cut_power()
        assert_old_or_new(seen, kind, has_journal="^" not in journal)
        assert run().error is None
        assert read(seen / "path") == new and not list(seen.glob("*swapmeet*"))
