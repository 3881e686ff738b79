"""Three nodes of a real broker, as deploy/clusters configures them, each on a host of its own."""

import os
import re
import signal
from functools import partial
from itertools import product
from pathlib import Path

from hosts import SUBNET
from processes import wait_until

NODES = range(3)
ADDRESSES = [f"{SUBNET}.{node + 1}" for node in NODES]
BROKER_FLAGS = [word for address in ADDRESSES for word in ("--broker", f"mqtt://{address}")]
_USER, _PASSWORD = "fleet", "CHANGE-THE-LOGIN"
LOGIN_FLAGS = "--username", _USER, "--password", _PASSWORD
PROGRAMS = {"nats": "nats-server", "rabbitmq": "/usr/lib/rabbitmq/bin/rabbitmq-server"}
_SCRIPT = Path(__file__).with_name("cluster_node.sh")


class Cluster:
    """It runs on the first three hosts of a `Lan`."""

    def __init__(self, broker, launcher, lan, folder):
        self._broker, self._launcher, self._hosts, self._folder = (
            broker,
            launcher,
            lan.hosts,
            folder,
        )
        self._processes = {}
        at_once = 2 if broker == "rabbitmq" else len(NODES)  # See docs/brokers.md.
        self.start(*NODES[:at_once])
        self.start(*NODES[at_once:])

    def start(self, *nodes):
        for node in nodes:
            words = _SCRIPT, self._broker, node + 1, self._folder, *ADDRESSES
            command = [*self._hosts[node].prefix, "unshare", "--mount", "--uts", *words]
            self._processes[node] = self._launcher.start(command)
        for is_ready, node in product((self._has_spoken, self._takes_a_message), nodes):
            wait_until(partial(is_ready, node), f"node {node + 1}")

    def kill(self, node):
        os.killpg(self._processes[node].popen.pid, signal.SIGKILL)
        self._processes[node].kill()

    def _has_spoken(self, node):
        """RabbitMQ is slow to start, so each half has a wait of its own."""
        process = self._processes[node]
        assert process.is_running, process.stdout + process.stderr
        return process.stdout or process.stderr

    def _takes_a_message(self, node):
        """A node listens before its cluster has formed."""
        words = f"-h 127.0.0.1 -u {_USER} -P {_PASSWORD} -t ready -n"
        attempt = f"timeout 20 mosquitto_pub --quiet {words} && echo taken || sleep 0.5"
        return self._has_spoken(node) and self._hosts[node].run(attempt)


def nodes_used_by(host):
    """One for each of its connections."""
    listed = host.run("ss --no-header --numeric --tcp state established dport 1883")
    return [ADDRESSES.index(address) for address in re.findall(r"([\d.]+):1883\b", listed)]
