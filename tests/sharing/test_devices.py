"""The commands, on real block devices."""

import json
import lzma
from pathlib import Path

import pytest
import trees
from loops import run
from processes import wait_until
from scenes import KIB, MIB, random_bytes

from swapmeet.protocol import Manifest

JUNK = b"\xa5" * (9 * MIB)


def file_system(path, tree):
    run("mkfs.ext4", "-qF", "-d", trees.plant(path.with_suffix(".tree"), tree), path, "8M")
    return path


def test_a_compressed_image_reaches_cards_and_passes_its_check(offer, receive, loop, tmp_path):
    image = file_system(tmp_path / "pi.img", {"kernel": random_bytes(MIB)}).read_bytes()
    (tmp_path / "pi.img.xz").write_bytes(lzma.compress(image, preset=0))
    sender, command = offer(tmp_path / "pi.img.xz", "--decompress", "--peers", 2)
    cards = [loop(JUNK), loop(JUNK)]
    for card, receiver in [(c, receive(command, c.path, "--device")) for c in cards]:
        assert f"{card.path} is complete: 8.0 MiB" in receiver.exits(0).stdout
        assert card.medium.read_bytes() == image + JUNK[len(image) :]
        run("e2fsck", "-fn", card.path)
    assert "pi.img (8.0 MiB) has reached 2 receivers" in sender.exits(0).stdout
    assert not list(Path("/dev").glob("*swapmeet*"))


def test_a_running_slot_seeds_the_other(offer, receive, loop, mounts, tmp_path):
    old = file_system(tmp_path / "old.img", {"kernel": random_bytes(3 * MIB)})
    tree = {"a-new-file": random_bytes(20 * KIB), "kernel": random_bytes(3 * MIB)}
    new = file_system(tmp_path / "new.img", tree)
    running, spare = loop(old.read_bytes()), loop(JUNK)
    (tmp_path / "root").mkdir()
    mounts.run(f"mount {running.path} {tmp_path}/root")
    sender, command = offer(new, "--report", tmp_path / "report")
    refused = receive(command, running.path, "--device", prefix=mounts.prefix).exits(2)
    assert f"it is mounted at {tmp_path}/root" in refused.stderr
    receive(command, spare.path, "--device", "--reuse", running.path).exits(0)
    sender.exits(0)
    assert spare.medium.read_bytes().startswith(new.read_bytes())
    assert json.loads((tmp_path / "report").read_text())["published_bytes"] < 300 * KIB


@pytest.mark.slow
def test_a_card_with_a_mounted_partition_is_refused(offer, receive, loop, mounts, tmp_path):
    image = file_system(tmp_path / "root.img", {})
    card = loop(bytes(MIB) + image.read_bytes(), "--partscan")
    partition = card.add_partition(MIB, 8 * MIB)
    (tmp_path / "my root").mkdir()
    mounts.run(f"mount {partition} '{tmp_path}/my root'")
    sender, command = offer(card.path, prefix=mounts.prefix)
    assert f"may change while it is read, as its partition {card.path.name}p1" in sender.stderr
    refused = receive(command, card.path, "--device", prefix=mounts.prefix).exits(2)
    assert f"p1 is mounted at {tmp_path}/my root" in refused.stderr
    assert "is mounted" in receive(command, card.path, "--device").exits(2).stderr


@pytest.mark.slow
def test_the_same_command_resumes_after_a_kill(swapmeet, loop, tmp_path):
    image, card = trees.plant(tmp_path / "image", random_bytes(2 * MIB)), loop(JUNK)
    ticket = "--ticket-file", tmp_path / "ticket"
    coordinator = swapmeet("coordinator", image, "--peers", 2, *ticket)
    holder = swapmeet("peer", image, *ticket, "--rate", "400kB/s")
    with card.path.open("rb", 0) as cache:
        first = swapmeet(*(words := ("peer", card.path, "--device", *ticket)))
        wait_until(lambda: cache.seek(0) or cache.read(2 * MIB).count(0xA5) < 1.5 * MIB, "writes")
        first.kill()
    assert "was here already" in swapmeet(*words).exits(0).stdout
    assert card.medium.read_bytes() == image.read_bytes() + JUNK[2 * MIB :]
    assert coordinator.exits(0) and holder.exits(0)


@pytest.mark.slow
def test_a_device_is_read_wherever_a_file_is(offer, receive, swapmeet, loop, tmp_path):
    card = loop(content := random_bytes(MIB), "--read-only")
    sender, command = offer(card.path)
    receive(command, cwd=tmp_path).exits(0)
    assert (tmp_path / card.path.name).read_bytes() == content and sender.exits(0)
    made = swapmeet("manifest", card.path, "-o", tmp_path / "manifest")
    swarm = swapmeet("swarm", card.path, "--peers", 2)
    assert Manifest.of_file(card.medium).id in made.exits(0).stdout
    swarm.exits(0)


@pytest.mark.slow
def test_a_peer_repairs_a_card_from_another_cards_manifest(swapmeet, loop, tmp_path):
    content = random_bytes(MIB)
    whole, halves = loop(content), [content[: MIB // 2], bytes(MIB // 2) + content[MIB // 2 :]]
    cards, ticket = [loop(half.ljust(MIB)) for half in halves], ("--ticket-file", tmp_path / "t")
    coordinator = swapmeet("coordinator", whole.path, "--peers", 2, *ticket)
    for each in [coordinator, *(swapmeet("peer", c.path, "--device", *ticket) for c in cards)]:
        each.exits(0)
    assert [card.medium.read_bytes() for card in cards] == [content] * 2


@pytest.mark.slow
def test_a_device_that_changes_is_not_sent_wrong(offer, receive, loop, tmp_path):
    card = loop(random_bytes(MIB))
    sender, command = offer(card.path)
    with card.path.open("r+b") as device:
        device.write(b"changed")
    assert "has changed" in receive(command, tmp_path / "copy").exits(3).stderr
    assert "has changed" in sender.exits(1).stderr and not (tmp_path / "copy").exists()


@pytest.mark.slow
def test_only_a_device_that_is_named_and_meant_is_written(swapmeet, loop, tmp_path):
    card, file = loop(JUNK), trees.plant(tmp_path / "file", b"mine")
    missing = Path("/dev/swapmeet-no-such-card")
    cases = {
        (card.path,): "is a device; to overwrite what it holds, add --device",
        (file, "--device"): "is not a block device",
        ("/dev", "--device"): "is not a block device",
        (missing, "--device"): "there is no device",
        (missing,): "there is no device",
        ("--device",): "needs the device as PATH",
        ("-", "--device"): "needs the device as PATH",
    }
    receive = "receive", "7c3k-m9qa-x2d0-hv5t", "--from", "127.0.0.1:1"
    for receiver, text in [(swapmeet(*receive, *words), text) for words, text in cases.items()]:
        assert text in receiver.exits(2).stderr
    assert card.medium.read_bytes() == JUNK and not missing.exists()


@pytest.mark.slow
def test_an_image_that_is_still_compressed_is_not_written(offer, receive, loop, tmp_path):
    _, command = offer(trees.plant(tmp_path / "pi.img.xz", lzma.compress(b"image")))
    assert "--decompress" in receive(command, (card := loop(JUNK)).path, "--device").exits(2).stderr
    assert card.medium.read_bytes() == JUNK
