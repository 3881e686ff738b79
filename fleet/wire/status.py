"""How a fleet is doing, as its hub tells it. docs/fleet.md explains each field."""

from typing import Literal

from msgspec import Struct

FORMAT = 1
RolloutState = Literal["running", "halted", "done"]
DeviceState = Literal[
    "empty", "running", "fetching", "ready", "activating", "checking", "failed", "blocked"
]


class DeviceStatus(Struct, kw_only=True):
    release: int | None
    state: DeviceState
    online: bool
    site: str
    heard_seconds_ago: float
    detail: str


class Cost(Struct, kw_only=True):
    """Of bringing one release from the hub to the devices, over all its exchanges."""

    devices: int = 0
    patched: int = 0
    sent_bytes: int = 0
    hub_bytes: int = 0
    delivered_bytes: int = 0
    crossed_bytes: int = 0
    unshared: int = 0
    unshared_bytes: int = 0

    def add_device(self, count: int, *, as_patch: bool) -> None:
        self.devices += count
        self.patched += count * as_patch

    def add(self, other: "Cost") -> None:
        for name in Cost.__struct_fields__:
            setattr(self, name, max(getattr(self, name) + getattr(other, name), 0))


class SiteStatus(Cost, kw_only=True):
    """What the latest release has cost at one site."""


class ReleaseStatus(Cost, kw_only=True):
    number: int
    label: str
    size: int
    rollout: RolloutState | Literal["replaced"]
    copies_bytes: int


class FleetStatus(Struct, kw_only=True):
    """Its attributes are the keys of `fleet status --json`."""

    format: int = FORMAT
    release: int | None
    rollout: RolloutState
    stage: int
    stages: list[str]
    note: str
    online: int
    updated: int
    on_trial: int
    signers: list[str]
    devices: dict[str, DeviceStatus]
    releases: list[ReleaseStatus]
    sites: dict[str, SiteStatus] = {}
    problem: str = ""
