"""The report's bytes, against an independent count and against the bound."""

import pytest
from scenes import MIB, Relay


@pytest.mark.parametrize(
    ("schedule", "size"),
    [("planned", 8 * MIB + 1), pytest.param("rounds", MIB, marks=pytest.mark.slow)],
)
def test_bytes_agree_with_a_counting_relay(stage, mosquitto, schedule, size):
    scene = stage(3, size=size)
    with Relay(mosquitto().port) as relay:
        url = f"mqtt://127.0.0.1:{relay.port}"
        scene.finishes(scene.coordinator("--broker", url, "--schedule", schedule), *scene.peers())
    report = scene.report
    assert report["published_bytes"] == pytest.approx(relay.carried("up"), rel=0.01)
    assert report["delivered_bytes"] == pytest.approx(relay.carried("down"), rel=0.01)

    processes = [report["coordinator"], *report["peers"].values()]
    assert sum(report["overhead"].values()) == report["published_bytes"]
    for key in ("published_bytes", "delivered_bytes"):
        assert sum(process[key] for process in processes) == report[key]
    for peer in report["peers"].values() if schedule == "planned" else ():
        from_others = (report["sent_packets"] - peer["sent_packets"]) * report["block_size"]
        assert peer["delivered_bytes"] < 1.1 * from_others, "no peer is sent its own packets"


def test_the_segments_that_close_a_connection_are_counted(lan, stage):
    (hub, *hosts), scene = lan(3).hosts, stage(2, size=MIB // 16)
    for host in (hub, *hosts):  # Or the system counts several segments as one.
        host.run("ip link set eth0 gso_max_segs 1")
    coordinator = scene.coordinator("--listen", "0.0.0.0:0", prefix=hub.prefix)
    scene.finishes(coordinator, *(scene.peer(n, prefix=h.prefix) for n, h in enumerate(hosts, 1)))
    segments = 0
    for host in hosts:
        names, counts = map(str.split, host.run("grep ^Tcp: /proc/net/snmp").splitlines())
        segments += sum(int(counts[names.index(name)]) for name in ("InSegs", "OutSegs"))
    # Closing takes each peer at least 7. Whether an ACK goes by itself depends on timing.
    assert scene.report["header_bytes"] / 66 == pytest.approx(segments, abs=4 * len(hosts))


@pytest.mark.slow
def test_everything_published_is_within_8_percent_of_the_bound(stage):
    scene = stage(8, size=64 * MIB, pattern="random:0.2")
    scene.finishes(scene.coordinator(), *scene.peers())
    report = scene.report
    assert report["published_bytes"] <= 1.08 * report["bound_packets"] * report["block_size"]
