"""How to reach a broker and be let in, and what it means when that fails."""

import secrets
import socket
import ssl
from collections.abc import Sequence

from aiomqtt.exceptions import MqttConnectError
from paho.mqtt.client import WebsocketConnectionError

from ...errors import SwapmeetError
from ...wire.address import SEND_PORTS, Address
from ...wire.credentials import Credentials, tls_context
from .broker import USERNAME

Login = tuple[str | None, str | None]

_WRONG_KEY = "the ticket's key is not that of the exchange there"


class HungUpError(Exception):
    """The broker closed the connection instead of answering, as ours does to a bad password."""


class SubscriptionError(Exception):
    """The broker refused these filters."""


class Route:
    """Without a user name the login is a guess: the embedded broker's password, or else none."""

    def __init__(
        self, nodes: Sequence[Address], credentials: Credentials, embedded_password: str
    ) -> None:
        """More than one node are those of a cluster, and are tried in turn."""
        self.address, *self._other_nodes = nodes
        self.client_id = credentials.client_id
        self.identity = _new_identity()
        """Without a `client_id`, each connection's id starts with this."""
        self._is_sender = self.address.port in SEND_PORTS
        self.was_reached = False
        self.is_mostly_idle = False
        """The connection stays open for good, so its pings should be rare."""
        self.tls = tls_context(self.address, credentials)
        self.is_guess = not credentials.username
        self.logins: list[Login] = [(credentials.username, credentials.password)]
        """Those not yet refused. The first is in use."""
        if self.is_guess:
            self.logins.insert(0, (USERNAME, embedded_password))

    @property
    def nodes(self) -> list[Address]:
        """The one in use is first."""
        return [self.address, *self._other_nodes]

    @property
    def broker(self) -> str:
        return f"the {'sender' if self._is_sender else 'broker'} at {self.address.endpoint}"

    @property
    def advice(self) -> str:
        """For when nothing answers."""
        return f"check the address, and that a firewall admits TCP port {self.address.port}"

    @property
    def lost(self) -> str:
        """For when it has answered before, and now nothing does."""
        problem = f"{self.broker} can no longer be reached"
        causes = "its address may have changed, or the network is down or drops large packets (MTU)"
        resume = "Run the command again to resume, with the sender's new --from if you gave one"
        return f"{problem}: {causes}" + f". {resume}" * self._is_sender

    def leave(self, node: Address) -> None:
        """Turn to the next, unless another connection has already.

        The ids change too. RabbitMQ names a client's queue after its id, and would delete the new
        one as it clears up after the dead node.
        """
        if self._other_nodes and node == self.address:
            self.address, *self._other_nodes = *self._other_nodes, node
            self.identity = _new_identity()

    def rotate(self) -> None:
        self.logins = self.logins[1:] + self.logins[:1]

    def diagnose(self, error: Exception, login: Login) -> str:
        """What is known, and the likely causes. Raises if another try cannot help."""
        broker, cause = self.broker, error.__context__
        match error:
            case MqttConnectError():
                problem = f"{broker} refused the connection ({error.rc})"
                if error.rc == "Unsupported protocol version":
                    raise SwapmeetError(f"{problem}; it must allow MQTT 3.1.1")
                if error.rc != "Server unavailable" and not self._give_up(login):
                    ids = "client ids that start with `swapmeet`, or give it one as --client-id"
                    ids = f"the client id {self.client_id!r}" if self.client_id else ids
                    raise SwapmeetError(
                        f"{problem}; check --username and --password, and that it allows {ids}"
                    )
                return problem
            case SubscriptionError():
                problem = f"{broker} does not allow subscribing to {', '.join(error.args)}"
                if not self._give_up(login):
                    raise SwapmeetError(f"{problem}; check its ACL, and its limit on subscriptions")
                return problem
            case HungUpError():
                if login == self.logins[0] == (None, None):  # As the embedded broker answers it.
                    self.rotate()
                if self._is_sender:
                    return f"{broker} hung up without an answer: it probably has another code"
                causes = ["it is at its limit of connections (max_connections)"]
                if self._other_nodes:
                    causes.insert(0, "its cluster has no leader just now")
                if self.tls:
                    causes.append("it wants a client certificate (--cert-file, --key-file)")
                else:
                    causes += [_WRONG_KEY] * self.is_guess + ["the port needs mqtts:// or ws://"]
                return f"{broker} hung up without an answer: perhaps {', or '.join(causes)}"
            case _ if isinstance(cause, WebsocketConnectionError):
                return (
                    f"{broker} opens no WebSocket at {self.address.websocket_path}: check the "
                    "path, and whether the port is for ws://, wss:// or mqtt://"
                )
            case _ if isinstance(cause, ssl.SSLCertVerificationError):
                raise SwapmeetError(
                    f"cannot verify {broker}: {cause.verify_message}; "
                    "give its authority's certificate with --ca-file"
                )
        is_silent = not isinstance(cause, ConnectionError | socket.gaierror)
        if is_silent and self.was_reached and not isinstance(cause, ssl.SSLError):
            return self.lost
        advice = f"; {self.advice}" * is_silent
        return f"cannot reach {broker} ({getattr(cause, 'strerror', None) or error}){advice}"

    def _give_up(self, login: Login) -> bool:
        """Returns whether another is left to try."""
        if self.logins == [login]:
            return False
        self.logins = [other for other in self.logins if other != login]
        return True


def _new_identity() -> str:
    return f"swapmeet{secrets.token_hex(7)}"
