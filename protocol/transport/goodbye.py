"""A peer's last status, whose bytes no later one could report."""

from msgspec.structs import replace

from ..wire.frames import Wire
from ..wire.messages import Message, Status


def counting_itself(wire: Wire, topic: str, message: Message) -> Message:
    """A last status with its own bytes in its usage, and any other message as it is."""
    if not (isinstance(message, Status) and message.leaving and message.usage):
        return message
    trial, before = Wire(wire.ticket), message.usage.traffic
    frames = trial.encode(topic, message)
    traffic = replace(
        before,
        control=before.control + trial.traffic.control,
        mqtt=before.mqtt + trial.traffic.mqtt,
        segments=before.segments and before.segments + len(frames),
    )
    return replace(message, usage=replace(message.usage, traffic=traffic))
