"""An exchange between network namespaces, which reach one another and nothing else."""

import re
import shlex
import sys
from pathlib import Path

import pytest
from hosts import SUBNET, Host
from processes import wait_until
from scenes import MIB, random_bytes

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("first", [0, 2], ids=["by a code", "by a ticket"])
def test_the_readme_moves_a_file_to_three_empty_hosts(lan, swapmeet, tmp_path, first):
    blocks = re.findall(r"(?s)```sh\n(swapmeet (?!fleet).*?)```", README)
    at_source, on_devices = (re.sub(" +#.*", "", block) for block in blocks[first : first + 2])
    folders = [tmp_path / name for name in ("source", "a", "b", "c")]
    for folder in folders:
        folder.mkdir()
    (folders[0] / "disk.img").write_bytes(content := random_bytes(3_000_000))
    hosts = lan(4).hosts

    def shell(number, script):
        path = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin"}
        command = [*hosts[number].prefix, "bash", "-ec", script]
        return swapmeet.start(command, cwd=folders[number], env=path)

    source = shell(0, at_source + "wait")
    printed = re.compile(r'(?<=")mqtt:[^"]*|(?<=receive )\S+')
    secret = wait_until(lambda: printed.search(source.stdout), "the code or ticket")[0]
    devices = [shell(number, printed.sub(secret, on_devices)) for number in (1, 2, 3)]
    for process in (*devices, source):
        process.exits(0)
    for folder in folders[1:]:
        assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"disk.img": content}


@pytest.mark.parametrize(
    "decoy",
    [
        ["ip link add a0 type veth peer name a1", "ip address add 192.168.1.2/24 dev a0"],
        ["ip link add a0 up type veth peer name a1", "ip address add 192.168.1.2/24 dev a0"],
        [
            "ip link add wg0 up type veth peer name a1",
            "ip link set a1 up",
            "ip address add 10.1.0.2/24 dev wg0",
            "ip route add default dev wg0",
        ],
        [
            "ip link add a0 up type veth peer name a1",
            "ip link set a1 up",
            "ip address add 192.168.1.2/24 dev a0",
            "ip route add default dev a0 metric 600",
        ],
    ],
    ids=["down", "no carrier", "a tunnel", "a worse route"],
)
def test_the_ticket_names_the_interface_that_is_on_the_lan(need, swapmeet, stage, decoy):
    need("ip", "iproute2")
    scene, host = stage(1), Host(swapmeet)
    host.run(
        *decoy,
        "ip link add z0 up type veth peer name z1",
        "ip link set z1 up",
        f"ip address add {SUBNET}.7/24 dev z0",
        "ip route add default dev z0 metric 100",
    )
    wait_until(lambda: "state UP" in host.run("ip link show z0"), "a carrier")
    command = ("coordinator", scene.manifest_file, "--peers", 1, "--listen", "0.0.0.0:1883")
    first = swapmeet(*command, "--ticket-file", scene.ticket_file, prefix=host.prefix)
    assert f"//{SUBNET}.7:1883/" in scene.ticket

    first.kill()
    host.run("ip address flush dev z0", f"ip address add {SUBNET}.8/24 dev z0")
    host.run("ip route add default dev z0 metric 100")
    wait_until(lambda: not host.run("ss -Htl"), "the first broker to end")
    again = swapmeet(*command, "--ticket-file", scene.ticket_file, prefix=host.prefix)
    assert f"no longer {SUBNET}.7" in again.says("On each device").stderr
    assert f"//{SUBNET}.8:1883/" in scene.ticket


@pytest.mark.slow
def test_clones_of_one_card_both_join_and_are_known_after_a_restart(swapmeet, stage):
    scene = stage(3)
    path = scene.file.parent / "home/disk.img"
    clones = [Host(swapmeet, None, ["--mount"]) for _ in "ab"]
    path.parent.mkdir()
    for number, clone in enumerate(clones, 1):
        clone.run(f"mount --bind {scene.paths[number].parent} {path.parent}")
        scene.paths[number] = scene.paths[number].rename(scene.paths[number].with_name(path.name))

    def start(clone):
        return swapmeet("peer", path, "--ticket-file", scene.ticket_file, prefix=clone.prefix)

    coordinator = scene.coordinator()
    peers = [start(clone).says("exchange: ") for clone in clones]
    coordinator.says("(2 of 3 here)")
    for peer in peers:
        peer.kill()
    wait_until(lambda: coordinator.stderr.count("has gone silent") == 2)
    peers = [start(clone).says("exchange: ") for clone in reversed(clones)]
    scene.finishes(coordinator, *peers, scene.peer(3))
    assert not any("another peer" in peer.stderr for peer in peers)
    assert (coordinator.stderr.count("has restarted"), len(scene.report["peers"])) == (2, 3)


@pytest.mark.slow
def test_a_host_with_no_interface_says_so_and_knows_a_restarted_peer(need, swapmeet, stage):
    need("ip", "iproute2")
    scene, host = stage(2), Host(swapmeet)
    joining = ("--ticket-file", scene.ticket_file)
    coordinator = swapmeet(
        *("coordinator", scene.manifest_file, "--peers", 2, "--listen", "0.0.0.0:1883", *joining),
        prefix=host.prefix,
    ).says("no network address")
    swapmeet("peer", scene.paths[1], *joining, prefix=host.prefix).says("exchange: ").kill()
    peers = [swapmeet("peer", path, *joining, prefix=host.prefix) for path in scene.paths.values()]
    scene.finishes(coordinator, *peers)
    assert "has restarted" in coordinator.stderr


@pytest.mark.slow
def test_peers_join_by_the_printed_command_and_outlast_a_cut_link(lan, swapmeet, stage):
    network = lan(5)
    switch, (hub, *devices) = network.switch, network.hosts
    limit = "tc qdisc add dev {} root tbf rate {}mbit burst 16kb latency 50ms".format
    for n, host in enumerate(network.hosts):
        switch.run(limit(f"port{n}", 16))
        host.run(limit("eth0", 4 if n else 16))
    scene = stage(4, 8 * MIB)
    hub.run(
        "ip link add docker0 up type veth peer name inside",
        "ip link set inside up",
        "ip address add 172.17.0.1/16 dev docker0",
    )
    wait_until(lambda: "state UP" in hub.run("ip link show docker0"), "a carrier")
    coordinator = swapmeet(
        *("coordinator", scene.manifest_file, "--peers", 4, "--listen", "0.0.0.0:1883"),
        prefix=hub.prefix,
    ).says("This machine is also 172.17.0.1 (docker0); choose with --advertise")
    program, *printed = shlex.split(wait_until(lambda: coordinator.stdout, "the command"))
    assert (program, f"//{SUBNET}.1:1883/" in printed[-1]) == ("swapmeet", True)
    peers = [
        swapmeet(*[path if word == "PATH" else word for word in printed], prefix=device.prefix)
        for path, device in zip(scene.paths.values(), devices, strict=True)
    ]

    scene.until_under_way(4)
    switch.run("ip link set port4 nomaster")
    coordinator.says("has gone silent")
    assert scene.right_blocks(scene.part(4)) < scene.manifest.blocks
    switch.run("ip link set port4 master lan")
    scene.finishes(coordinator, *peers)
