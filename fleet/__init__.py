"""A fleet that keeps itself up to date: a hub, the devices that follow it, and its publishers."""

import importlib
from typing import TYPE_CHECKING

from .device.options import DeviceOptions
from .device.runner import follow
from .wire.invite import Invite
from .wire.status import DeviceStatus, FleetStatus, ReleaseStatus, SiteStatus

if TYPE_CHECKING:
    from .hub.serving import Hub, open_hub
    from .publisher import Fleet, open_fleet

__all__ = [
    "DeviceOptions",
    "DeviceStatus",
    "Fleet",
    "FleetStatus",
    "Hub",
    "Invite",
    "ReleaseStatus",
    "SiteStatus",
    "follow",
    "open_fleet",
    "open_hub",
]
# These need a coordinator, which a device should not keep in memory.
_LATER = {
    "Hub": "hub.serving",
    "open_hub": "hub.serving",
    "Fleet": "publisher",
    "open_fleet": "publisher",
}


def __getattr__(name: str) -> object:
    if name not in _LATER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LATER[name]}", __name__), name)
