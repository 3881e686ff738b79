"""A peer: what is on disk, sending, decoding."""

from .options import PeerOptions
from .runner import PeerProgress, PeerResult, run_peer

__all__ = ["PeerOptions", "PeerProgress", "PeerResult", "run_peer"]
