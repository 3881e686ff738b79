"""Real processes on hosts of their own, with real multicast between them."""

import json

import pytest
from hosts import Host
from scenes import MIB, Scene

LAN = ("--multicast", "--listen", "0.0.0.0:0")


def carried_bytes(network):
    ports = json.loads(network.switch.run("ip -s -j link show master lan"))
    return sum(port["stats64"]["rx"]["bytes"] for port in ports)


def shares(report):
    return {name: round(peer["multicast"], 1) for name, peer in report["peers"].items()}


@pytest.mark.slow
def test_a_lan_carries_each_packet_once_as_its_own_counters_agree(lan, stage):
    (hub, *hosts), scene = (network := lan(5)).hosts, stage(4, size=16 * MIB)
    coordinator = scene.coordinator(*LAN, "--multicast-rate", "20Mbit/s", prefix=hub.prefix)
    scene.finishes(coordinator, *(scene.peer(n, prefix=h.prefix) for n, h in enumerate(hosts, 1)))
    report, carried = scene.report, carried_bytes(network)
    assert min(shares(report).values()) > 0.5
    assert sum(report["overhead"].values()) == report["published_bytes"]
    assert report["medium_bytes"] < carried < 1.12 * report["medium_bytes"]
    assert "of that went by multicast" in coordinator.stdout


@pytest.mark.slow
def test_a_small_exchange_is_counted_to_within_1_percent_with_its_closing(lan, stage):
    (hub, *hosts), scene = (network := lan(5)).hosts, stage(4, size=MIB, pattern="random:0.2")
    for host in network.hosts:  # So that the ports count whole frames, and only the exchange's.
        host.run("sysctl -qw net.ipv6.conf.eth0.disable_ipv6=1", "ip link set eth0 gso_max_segs 1")
    before = carried_bytes(network)
    coordinator = scene.coordinator(*LAN, prefix=hub.prefix)
    scene.finishes(coordinator, *(scene.peer(n, prefix=h.prefix) for n, h in enumerate(hosts, 1)))
    report, own = scene.report, scene.report["coordinator"]
    local = own["published_bytes"] - own["multicast_bytes"] + own["delivered_bytes"]
    counted = report["medium_bytes"] + report["header_bytes"] - local
    assert counted == pytest.approx(carried_bytes(network) - before, rel=0.01)


def test_those_that_cannot_or_will_not_hear_use_the_broker(lan, stage, released):
    (hub, *hosts), scene = lan(6).hosts, stage(5, size=2 * MIB, pattern="source")
    hosts[4].run("sysctl -qw net.ipv4.igmp_max_memberships=0")
    coordinator = scene.coordinator(*LAN, prefix=hub.prefix)
    extra = {3: ["--no-multicast"]}
    peers = [
        scene.peer(n, *extra.get(n, []), prefix=host.prefix, **released if n == 4 else {})
        for n, host in enumerate(hosts, 1)
    ]
    scene.finishes(coordinator, *peers)
    assert [share > 0.5 for share in shares(scene.report).values()] == [0, 1, 0, 0, 0]
    assert "cannot join the group" in peers[4].stderr
    assert scene.report["overhead"]["copies"] > MIB
    assert not any(scene.report["peers"]["peer4"]["dropped_messages"].values())


@pytest.mark.slow
def test_two_exchanges_on_the_same_hosts_do_not_hear_each_other(lan, swapmeet, tmp_path):
    hosts = lan(2).hosts
    scenes = [Scene(swapmeet, tmp_path / str(n), 2, seed=n, pattern="source") for n in (1, 2)]
    runs = [
        [
            scene.coordinator(*LAN, "--multicast-rate", "400kB/s", prefix=hosts[0].prefix),
            *(scene.peer(n, prefix=host.prefix) for n, host in enumerate(hosts, 1)),
        ]
        for scene in scenes
    ]
    for scene, processes in zip(scenes, runs, strict=True):
        scene.finishes(*processes)
        assert shares(scene.report)["peer2"] > 0.5
        assert not any(scene.report["peers"]["peer2"]["dropped_messages"].values())


@pytest.mark.slow
def test_a_swarm_multicasts_on_loopback_and_is_told_the_saving_if_not(need, swapmeet, tmp_path):
    need("ip", "iproute2")
    words, host = ("swarm", "--peers", 3, "--size", "2MiB", "--loss", "5%"), Host(swapmeet)
    assert "--multicast would have saved" in swapmeet(*words, prefix=host.prefix).exits(0).stdout
    swapmeet(*words, "--multicast", "--report", tmp_path / "run", prefix=host.prefix).exits(0)
    report = json.loads((tmp_path / "run").read_text())
    assert min(shares(report).values()) > 0.5
    assert report["overhead"]["repair"] > 0


@pytest.mark.slow
def test_even_a_quiet_swarm_says_that_multicast_carried_nothing(lan, swapmeet):
    (host,) = lan(1).hosts
    host.run("sysctl -qw net.ipv4.igmp_max_memberships=0")
    words = "swarm", "--peers", 3, "--size", "1MiB", "--multicast", "--quiet"
    said = swapmeet(*words, prefix=host.prefix).exits(0).stdout
    assert "multicast carried no data" in said and "would have saved" not in said
