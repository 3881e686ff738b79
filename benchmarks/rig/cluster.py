"""Three nodes of a real broker, as deploy/clusters configures them, each on a host of its own."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .hosts import Host
from .processes import TIMEOUT_SECONDS

LOGIN = {"SWAPMEET_USERNAME": "fleet", "SWAPMEET_PASSWORD": "CHANGE-THE-LOGIN"}
_SCRIPT = Path(__file__).parents[2] / "tests/support/cluster_node.sh"


@contextmanager
def cluster(broker: str, hosts: Sequence[Host], folder: Path) -> Iterator[list[str]]:
    """`broker` is `nats` or `rabbitmq`. Gives the hub's flags."""
    if not shutil.which(f"{broker}-server"):
        sys.exit(f"needs the Debian package {broker}-server")
    addresses = [host.address for host in hosts]
    with ExitStack() as stack:
        for number, host in enumerate(hosts, 1):
            words = _SCRIPT, broker, str(number), folder, *addresses
            command = *host.prefix, "unshare", "--mount", "--uts", *words
            log = stack.enter_context((folder / f"node{number}.log").open("w"))
            node = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
            stack.enter_context(node)
            stack.callback(os.killpg, node.pid, signal.SIGKILL)
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not all(map(_is_listening, addresses)):
            if time.monotonic() > deadline:
                sys.exit(f"{broker} did not start:\n{(folder / 'node1.log').read_text()}")
            time.sleep(0.5)
        yield [word for address in addresses for word in ("--broker", f"mqtt://{address}")]


def _is_listening(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((address, 1883)) == 0
