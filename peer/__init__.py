"""A peer: what is on disk, sending, decoding."""

from typing import TYPE_CHECKING

from ..protocol.base.exports import on_first_use
from .options import PeerOptions

if TYPE_CHECKING:
    from .runner import PeerProgress, PeerResult, run_peer

__all__ = ["PeerOptions", "PeerProgress", "PeerResult", "run_peer"]
# These need NumPy, which an idle device should not keep in memory.
__getattr__ = on_first_use(__name__, PeerProgress="runner", PeerResult="runner", run_peer="runner")
