"""What a user can choose about a peer."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..protocol.base.checks import check_cost, check_name, check_range
from ..protocol.base.files import StrPath
from ..protocol.base.limits import MIN_RATE
from ..protocol.base.timing import PATIENCE_SECONDS
from ..protocol.errors import InputError


@dataclass(frozen=True, kw_only=True)
class PeerOptions:
    """The options of `swapmeet peer`, under the same names. Bad values raise `InputError`."""

    name: str | None = None
    weight: float | None = None
    exponent: float | None = None
    capacity: int | None = None
    """The most payload bytes to send in the whole exchange."""
    rate: int | None = None
    """The most bytes to publish per second."""
    in_place: bool = False
    device: bool = False
    """PATH is a block device, which is overwritten with no backup."""
    no_backup: bool = False
    """Never keep the earlier file as `PATH.old`, whatever is lost with it."""
    reuse: Sequence[StrPath] = ()
    """Other files and folders in which to look for the content's blocks. They are only read."""
    delete: bool = False
    """Remove from a folder whatever the content does not have."""
    no_multicast: bool = False
    """Use only the broker, even if the coordinator offers multicast."""
    leave_when_done: bool = False
    """Stop serving once the file is whole and nobody depends on this peer alone."""
    expect: str | None = None
    patience: float = PATIENCE_SECONDS
    """Seconds to wait for a broker or a coordinator that is not there."""
    loss: float = 0.0
    """For experiments: the share of arriving data messages to drop."""

    def __post_init__(self) -> None:
        is_one = isinstance(self.reuse, str | os.PathLike)
        object.__setattr__(self, "reuse", (self.reuse,) if is_one else tuple(self.reuse))
        if self.name is not None:
            check_name(self.name)
        check_cost(self.weight, self.exponent)
        check_range("a capacity in bytes", self.capacity, 0, 1 << 62)
        check_range("a rate in bytes per second", self.rate, MIN_RATE)
        check_range("patience in seconds", self.patience, 1)
        check_range("message loss", self.loss, 0, 0.9)
        if self.expect is not None and not re.fullmatch("[0-9a-fA-F]{64}", self.expect):
            raise InputError(
                "--expect takes the 64 hexadecimal digits that `swapmeet manifest` prints"
            )
