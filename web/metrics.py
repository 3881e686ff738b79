"""A status as Prometheus metrics. No label has a user's text, so the series are a fixed few."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..coordinator.status import ExchangeState, ExchangeStatus, PeerState
from ..fleet.wire.status import DeviceState, FleetStatus, RolloutState

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_EXCHANGE_GAUGES = {
    "size_bytes": ("size", "The size of the content."),
    "blocks": ("blocks", "The blocks of the content."),
    "bound_packets": ("bound_packets", "The fewest packets that could complete every peer."),
    "uncoded_packets": ("uncoded_packets", "The packets that uncoded broadcast would take."),
    "unicast_packets": ("unicast_packets", "The packets that unicast would take."),
}
_EXCHANGE_COUNTERS = {
    "sent_packets": "Packets that all peers have sent.",
    "published_bytes": "Bytes sent to the broker or by multicast.",
    "delivered_bytes": "Bytes that the broker has passed on.",
    "multicast_bytes": "Bytes sent by multicast.",
}
_RELEASE_GAUGES = {
    "number": ("number", "The number of the latest release."),
    "size_bytes": ("size", "The size of the latest release."),
    "fetched_devices": ("devices", "Devices that have fetched the latest release."),
    "patched_devices": ("patched", "Devices that got the latest release as a patch."),
    "sent_bytes": ("sent_bytes", "What the hub and devices have sent for the latest release."),
    "hub_bytes": ("hub_bytes", "What the hub has sent for the latest release."),
    "delivered_bytes": ("delivered_bytes", "What the broker has passed on for the latest release."),
    "copies_bytes": ("copies_bytes", "What a copy of the latest release for each would take."),
}


class _Collector:
    def __init__(self, status: ExchangeStatus | FleetStatus) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        yield _by("build_info", "The version of swapmeet.", "version", {_version(): 1})
        status = self._status
        yield from _of_fleet(status) if isinstance(status, FleetStatus) else _of_exchange(status)


def exposition(status: ExchangeStatus | FleetStatus) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Collector(status))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


def _of_exchange(status: ExchangeStatus) -> Iterator[Metric]:
    peers = status.peers.values()
    states = _counts(ExchangeState, Counter([status.state]))
    yield _by("exchange_state", "1 for the state that the exchange is in.", "state", states)
    states = _counts(PeerState, Counter(peer.state for peer in peers))
    yield _by("exchange_peers", "Peers, by their state.", "state", states)
    lacking = sum(status.blocks - peer.rank for peer in peers)
    yield _gauge("exchange_lacking_blocks", "The rank that all peers still lack.", lacking)
    for name, (field, text) in _EXCHANGE_GAUGES.items():
        if (value := getattr(status, field)) is not None:
            yield _gauge(f"exchange_{name}", text, value)
    for name, text in _EXCHANGE_COUNTERS.items():
        yield CounterMetricFamily(f"swapmeet_exchange_{name}", text, getattr(status, name))


def _of_fleet(status: FleetStatus) -> Iterator[Metric]:
    devices = status.devices.values()
    yield _gauge("fleet_hub_working", "0 if the hub cannot save, or hear.", not status.problem)
    states = _counts(RolloutState, Counter([status.rollout]))
    yield _by("fleet_rollout_state", "1 for the state of the latest rollout.", "state", states)
    yield _gauge("fleet_rollout_stage", "The stage that it has reached, from 1.", status.stage)
    yield _gauge("fleet_rollout_stages", "The stages that it has.", len(status.stages))
    states = Counter(device.state if device.online else "offline" for device in devices)
    states = _counts(DeviceState, states) | {"offline": states["offline"]}
    yield _by(
        "fleet_devices", "Devices: those online by their state, and the rest.", "state", states
    )
    yield _gauge("fleet_updated_devices", "Online devices that run the release.", status.updated)
    silence = max((device.heard_seconds_ago for device in devices), default=0)
    yield _gauge("fleet_longest_silence_seconds", "Of the device heard longest ago.", silence)
    for name, (field, text) in _RELEASE_GAUGES.items() if status.releases else ():
        yield _gauge(f"fleet_release_{name}", text, getattr(status.releases[0], field))


def _counts(kind: Any, counts: Mapping[Any, int]) -> dict[str, int]:
    """With the zeros, so that no series comes and goes."""
    return {state: counts[state] for state in get_args(kind)}


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"swapmeet_{name}", text, value)


def _by(name: str, text: str, label: str, values: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(f"swapmeet_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


@cache
def _version() -> str:
    return version("swapmeet")
