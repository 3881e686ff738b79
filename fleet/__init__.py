"""A fleet that keeps itself up to date: a hub, the devices that follow it, and its publishers."""

from typing import TYPE_CHECKING

from ..protocol.base.exports import on_first_use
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
__getattr__ = on_first_use(
    __name__, Hub="hub.serving", open_hub="hub.serving", Fleet="publisher", open_fleet="publisher"
)
