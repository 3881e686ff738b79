"""Three nodes of a real broker, as deploy/clusters configures them, each on a host of its own."""

import os
import re
import signal
from pathlib import Path

from hosts import SUBNET
from processes import wait_until

NODES = range(3)
ADDRESSES = [f"{SUBNET}.{node + 1}" for node in NODES]
BROKER_FLAGS = [word for address in ADDRESSES for word in ("--broker", f"mqtt://{address}")]
LOGIN_FLAGS = "--username", "fleet", "--password", "CHANGE-THE-LOGIN"
PROGRAMS = {"nats": "nats-server", "rabbitmq": "/usr/lib/rabbitmq/bin/rabbitmq-server"}
_SCRIPT = Path(__file__).with_name("cluster_node.sh")


class Cluster:
    """It runs on the first three hosts of a `Lan`."""

    def __init__(self, broker, launcher, lan, folder):
        self._broker, self._launcher, self._hosts, self._folder = broker, launcher, lan.hosts, folder
        self._processes = {}
        self.start(*NODES)

    def start(self, *nodes):
        for node in nodes:
            words = _SCRIPT, self._broker, node + 1, self._folder, *ADDRESSES
            command = [*self._hosts[node].prefix, "unshare", "--mount", "--uts", *words]
            self._processes[node] = self._launcher.start(command)
        for node in nodes:
            wait_until(lambda node=node: self._is_listening(node), f"node {node + 1}")

    def kill(self, node):
        os.killpg(self._processes[node].popen.pid, signal.SIGKILL)
        self._processes[node].kill()

    def _is_listening(self, node):
        process = self._processes[node]
        assert process.is_running, process.stdout + process.stderr
        return self._hosts[node].run("sleep 0.2", "ss --no-header --listening --tcp sport 1883")


def nodes_used_by(host):
    """One for each of its connections."""
    listed = host.run("ss --no-header --numeric --tcp state established dport 1883")
    return [ADDRESSES.index(address) for address in re.findall(r"([\d.]+):1883\b", listed)]
