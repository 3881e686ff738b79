"""What peers and the coordinator agree on: messages, the manifest, the ticket and sealing."""

from .errors import IncompleteError, InputError, SwapmeetError
from .manifest import Manifest
from .ticket import Ticket
from .transport import Credentials

__all__ = ["Credentials", "IncompleteError", "InputError", "Manifest", "SwapmeetError", "Ticket"]
