"""The embedded broker: rumqttd, from the iotcore wheel, in a child process."""

import asyncio
import errno
import socket
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from ...base.limits import MAX_MESSAGE_BYTES, MAX_PEERS, MIB
from ...errors import InputError, SwapmeetError
from ...wire.address import Address

USERNAME = "swapmeet"
_START_SECONDS = 30.0
_SPARE_DESCRIPTORS = 32
# rumqttd keeps a log for each filter and drops its oldest segment. It must hold a whole window.
_CONFIG = """\
id = 0
[router]
max_connections = {connections}
max_outgoing_packet_count = 200
max_segment_size = {segment_bytes}
max_segment_count = 8
[v4.1]
name = "swapmeet"
listen = "{endpoint}"
next_connection_delay_ms = 0
[v4.1.connections]
connection_timeout_ms = 30000
max_payload_size = {payload_bytes}
max_inflight_count = 100
dynamic_filters = true
auth = {{ {username} = "{password}" }}
"""
# iotcore's own launcher is not used: Ctrl-C would stop its broker before the peers are told.
_CHILD = """\
import logging, os, signal, sys, threading
signal.signal(signal.SIGINT, signal.SIG_IGN)
logging.disable()
sys.path[:] = {path}
from iotcore.iotcore import IotCoreBroker
threading.Thread(target=lambda: (sys.stdin.read(), os._exit(0)), daemon=True).start()
IotCoreBroker(config_path=sys.argv[1]).run_forever()
"""


def claim(listen: Address) -> Address:
    """The numeric address to listen on, with a free port in place of port 0."""
    try:
        family, _, _, _, target = socket.getaddrinfo(
            "127.0.0.1" if listen.host == "localhost" else listen.host,
            listen.port,
            type=socket.SOCK_STREAM,
        )[0]
        with socket.create_server(target, family=family) as probe:
            return Address(*probe.getsockname()[:2])
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SwapmeetError(
                f"cannot listen on {listen.endpoint}: the port is in use; choose another with "
                "--listen, or use the broker that is there with --broker"
            ) from None
        cause = (error.strerror or str(error)).partition(" (while attempting")[0]
        raise InputError(f"cannot listen on {listen.endpoint}: {cause}") from None


def from_here(listen: Address) -> Address:
    """Where this machine reaches a listener."""
    return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen.host, listen.host), listen.port)


@asynccontextmanager
async def embedded_broker(listen: Address, password: str, peers: int) -> AsyncIterator[None]:
    """Run a broker on a claimed address. It also stops if this process is killed."""
    allow_descriptors(peers)
    with tempfile.TemporaryDirectory(prefix="swapmeet-") as folder:
        config = Path(folder, "broker.toml")
        config.write_text(
            _CONFIG.format(
                connections=4 * MAX_PEERS,
                segment_bytes=4 * MIB,
                endpoint=listen.endpoint,
                payload_bytes=MAX_MESSAGE_BYTES,
                username=USERNAME,
                password=password,
            )
        )
        program = _CHILD.format(path=ascii([entry for entry in sys.path if entry]))
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", program, config],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            await _until_listening(child, from_here(listen))
        except BaseException:
            _stop(child)
            raise
    try:
        yield
    finally:
        _stop(child)


def allow_descriptors(peers: int) -> None:
    """Raise this process's limit on open files, which its children inherit. macOS sets 256."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed, wanted = (2 * count + _SPARE_DESCRIPTORS for count in (peers, 2 * MAX_PEERS))
    if hard != resource.RLIM_INFINITY and (wanted := min(wanted, hard)) < needed:
        raise SwapmeetError(
            f"{peers} peers need {needed} open files, and this system allows {hard}; "
            "raise that with `ulimit -n`, or use another broker with --broker"
        )
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _stop(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    child.communicate()


async def _until_listening(child: subprocess.Popen[bytes], address: Address) -> None:
    deadline = asyncio.get_running_loop().time() + _START_SECONDS
    while child.poll() is None and asyncio.get_running_loop().time() < deadline:
        try:
            _, writer = await asyncio.open_connection(address.host, address.port)
        except OSError:
            await asyncio.sleep(0.02)
        else:
            writer.close()
            return
    raise SwapmeetError("the embedded broker did not start; use another one with --broker")
