"""The MQTT adapter and the embedded broker. Nothing here knows what the messages mean."""

from .address import Address, Credentials
from .sizes import publish_size

__all__ = ["Address", "Credentials", "publish_size"]
