"""What peers and the coordinator agree on: messages, the manifest, the ticket and sealing."""

from typing import TYPE_CHECKING

from .base.exports import on_first_use
from .errors import IncompleteError, InputError, SwapmeetError
from .wire.credentials import Credentials
from .wire.ticket import Ticket

if TYPE_CHECKING:
    from .content.manifest import Manifest

__all__ = ["Credentials", "IncompleteError", "InputError", "Manifest", "SwapmeetError", "Ticket"]
# It needs NumPy, which an idle device should not keep in memory.
__getattr__ = on_first_use(__name__, Manifest="content.manifest")
