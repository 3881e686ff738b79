"""The whole product on ARM under qemu, beside processes of this machine."""

import json

import pytest
from fleets import plant_app
from processes import wait_until
from scenes import KIB, MIB, random_bytes
from sending import Sender
from trees import Link, details, plant, read

pytestmark = pytest.mark.pi


def test_peers_of_both_kinds_decode_each_others_packets_by_multicast(pi, lan, stage):
    (hub, *hosts), scene = lan(4).hosts, stage(3, size=2 * MIB)
    coordinator = scene.coordinator("--multicast", "--listen", ":0", prefix=hub.prefix, **pi)
    wait_until(scene.ticket_file.exists, "the ticket")
    peers = [scene.peer(1, prefix=hosts[0].prefix, **pi)]
    peers += [scene.peer(n, prefix=hosts[n - 1].prefix) for n in (2, 3)]
    scene.finishes(coordinator, *peers)
    report = scene.report
    assert report["sent_packets"] < report["uncoded_packets"]
    assert all(
        peer["sent_packets"] and peer["multicast"] > 0.5 for peer in report["peers"].values()
    )


def test_a_folder_is_updated_with_what_it_already_has(pi, swapmeet, tmp_path):
    library, photo = random_bytes(MIB, 1), random_bytes(MIB, 2)
    old = {"library": library, "photo": photo, "obsolete": {}}
    new = {
        "library": library[: 300 * KIB] + b"an insertion" + library[300 * KIB :],
        "moved": {"photo": photo, "link": Link("../library")},
        "text": b"It compresses well.\n" * 10_000,
    }
    original, copy = plant(tmp_path / "original", new), plant(tmp_path / "copy", old)
    ticket, report = ("--ticket-file", tmp_path / "ticket"), tmp_path / "report"
    processes = [
        swapmeet("coordinator", original, "--peers", 2, "--report", report, *ticket),
        swapmeet("peer", original, *ticket),
        swapmeet("peer", copy, "--delete", *ticket, **pi),
    ]
    for process in processes:
        process.exits(0)
    assert read(copy) == new and details(copy) == details(original)
    assert json.loads(report.read_text())["published_bytes"] < 100 * KIB


@pytest.mark.parametrize("role", ["sender", "receiver"])
def test_a_code_is_enough_to_find_the_sender(pi, role, lan, swapmeet, tmp_path):
    first, second = lan(2).hosts
    sender = Sender(swapmeet, tmp_path, first, **pi if role == "sender" else {})
    sender.receiver(second, **pi if role == "receiver" else {})
    sender.finishes()


def test_a_device_takes_a_release_and_a_patch_and_refuses_a_bad_one(pi, start_fleet):
    fleet, data = start_fleet(), random_bytes(MIB)
    fleet.follow("pi", **pi)
    fleet.hub.says("pi has joined")
    fleet.join("pc")
    file = plant_app(fleet.folder / "build", "") / "data"
    for version, content in (("v1", data), ("v2", data[:1000] + b"an insertion" + data[1000:])):
        file.write_bytes(content)
        fleet.publish(version, "--wait").exits(0)
        assert (fleet.folder / "pi/current/data").read_bytes() == content
    wait_until(lambda: fleet.status()["releases"][0]["patched"] == 2, "both to count as patched")
    fleet.publish("v3", "--wait", works=False).exits(3)
    fleet.reaches("v2", "pi", "pc")
