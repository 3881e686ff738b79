"""A fleet on three nodes of NATS and of RabbitMQ."""

import json
import random
from statistics import mode

import pytest
from clusters import BROKER_FLAGS, LOGIN_FLAGS, PROGRAMS, Cluster, nodes_used_by
from processes import wait_until

pytestmark = pytest.mark.slow
NAMES = [f"pi{n}" for n in range(4)]
RELEASE_BYTES = 4 << 20
HUB, DEVICES = 3, 4


@pytest.fixture
def network(lan):
    return lan(5)


@pytest.fixture(params=PROGRAMS)
def cluster(request, need, swapmeet, network, tmp_path):
    need("mosquitto_pub", "mosquitto-clients")
    need(PROGRAMS[request.param], f"{request.param}-server")
    return Cluster(request.param, swapmeet, network, tmp_path)


def start(start_fleet, network):
    fleet = start_fleet(*BROKER_FLAGS, shared=LOGIN_FLAGS, prefix=network.hosts[HUB].prefix)
    for name in NAMES:
        fleet.follow(name, check=None, prefix=network.hosts[DEVICES].prefix)
    for name in NAMES:
        fleet.hub.says(f"{name} has joined")
    return fleet


def publish(fleet, seed):
    (file := fleet.folder / "release").write_bytes(random.Random(seed).randbytes(RELEASE_BYTES))
    return fleet.run("publish", file, "--wait")


def exact_copies(fleet):
    content = (fleet.folder / "release").read_bytes()
    copies = {name: fleet.folder / name / "current" for name in NAMES}
    return [name for name, copy in copies.items() if copy.exists() and copy.read_bytes() == content]


def test_a_rollout_outlives_the_hubs_node_and_then_a_devices(cluster, network, start_fleet):
    fleet, port = start(start_fleet, network), f"dev port{DEVICES}"

    def carried_bytes():
        return json.loads(network.switch.run(f"tc -statistics -json qdisc show {port}"))[0]["bytes"]

    def roll_out_and_kill(node, seed):
        """Until the kill, the devices' link is too slow for them to finish."""
        network.switch.run(f"tc qdisc add {port} root tbf rate 4mbit burst 16kb latency 50ms")
        publisher = publish(fleet, seed)
        wait_until(lambda: carried_bytes() > RELEASE_BYTES / 4, "data to move")
        cluster.kill(node)
        assert exact_copies(fleet) == []
        network.switch.run(f"tc qdisc delete {port} root")
        publisher.exits(0)
        assert exact_copies(fleet) == NAMES

    first = wait_until(lambda: nodes_used_by(network.hosts[HUB]))[0]
    roll_out_and_kill(first, seed=1)
    cluster.start(first)
    roll_out_and_kill(mode(wait_until(lambda: nodes_used_by(network.hosts[DEVICES]))), seed=2)
    assert all("Traceback" not in each.stderr for each in (fleet.hub, *fleet.devices.values()))


def test_all_start_while_the_first_node_is_dead(cluster, network, start_fleet):
    cluster.kill(0)
    fleet = start(start_fleet, network)
    assert fleet.hub.stderr.count("cannot reach the node") == 1
    publish(fleet, seed=1).exits(0)
    assert exact_copies(fleet) == NAMES
    words = "--invite-file", fleet.invite, *LOGIN_FLAGS[:-1], "wrong"
    stranger = fleet.swapmeet("fleet", "status", *words, prefix=network.hosts[HUB].prefix)
    assert "check --username and --password" in stranger.exits(1).stderr
