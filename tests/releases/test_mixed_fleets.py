"""Real processes of the release and of this version, in one exchange."""

import sys

import pytest
from scenes import KIB, Scene


def test_the_release_is_what_runs(released, swapmeet):
    where = [sys.executable, "-P", "-c", "import swapmeet.peer.copy as old; print(old.__file__)"]
    assert (
        swapmeet.start(where, **released).exits(0).stdout.startswith(released["env"]["PYTHONPATH"])
    )


@pytest.mark.parametrize("coordinator", ["released", "ours"])
@pytest.mark.parametrize(
    ("scattering", "schedule"),
    [({}, "planned"), ({"coded": True}, "rounds"), ({"pattern": "uneven:0-0.9"}, "planned")],
    ids=["blocks", "coded", "uneven"],
)
def test_old_and_new_peers_finish_under_either_coordinator(
    stage, released, coordinator, scattering, schedule
):
    scene = stage(4, size=200 * KIB + 7, **scattering)
    launch = released if coordinator == "released" else {}
    peers = [scene.peer(1, **released), scene.peer(2), scene.peer(3, **released), scene.peer(4)]
    scene.finishes(scene.coordinator("--schedule", schedule, **launch), *peers)
    assert scene.report["sent_packets"] <= 1.15 * scene.report["bound_packets"]
    assert not any(
        sum(peer["dropped_messages"].values()) for peer in scene.report["peers"].values()
    )


@pytest.mark.parametrize("old", ["peer", "coordinator"])
def test_a_peer_of_earlier_content_is_not_counted_across_versions(
    stage, swapmeet, mosquitto, released, tmp_path, old
):
    first, where = stage(1), ("--broker", mosquitto().url)
    coordinator = first.coordinator(*where, peers=2)
    stale = first.peer(1, **released if old == "peer" else {}).says("complete and serving")
    coordinator.kill()
    second = Scene(swapmeet, tmp_path / "second", 1, seed=1)
    second.ticket_file.write_text(first.ticket)
    coordinator = second.coordinator(*where, **released if old == "coordinator" else {})
    first.finishes(stale)
    second.finishes(coordinator, second.peer(1, "--name", "new"))
    assert list(second.report["peers"]) == ["new"]
