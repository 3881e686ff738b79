"""A hub's link. Separate Mosquittos stand for the nodes of a cluster."""

import asyncio
import random
import re

import pytest
from fleet_simulator import HUB_KEY, TRUST
from processes import TIMEOUT_SECONDS

from swapmeet.fleet.wire.link import Link
from swapmeet.fleet.wire.messages import HUB, Call
from swapmeet.protocol import Credentials, Ticket
from swapmeet.protocol.transport.mqtt import transport
from swapmeet.protocol.wire.address import Address


@pytest.fixture
def link_to(monkeypatch):
    """A hub's, which tries the nodes in the order given."""
    monkeypatch.setattr(random, "shuffle", lambda _: None)

    def make(*nodes):
        first, *others = (Address.parse(node.url) for node in nodes)
        ticket, login = Ticket(first, bytes(20)), Credentials(username="pi", password="secret")
        return Link(ticket, login, TRUST, HUB_KEY, [HUB], asyncio.Event(), others)

    return make


async def until(condition):
    async with asyncio.timeout(TIMEOUT_SECONDS):
        while not condition():
            await asyncio.sleep(0.01)


def ids_at(node):
    return re.findall(r"connected from \S+ as (\w+)", node.process.stderr)


async def test_it_passes_dead_nodes_and_has_another_id_at_each(link_to, mosquitto):
    dead, first, second = mosquitto(started=False), mosquitto(), mosquitto()
    async with (link := link_to(dead, first, second)).connected():
        await until(lambda: link.is_ready)
        first.process.kill()
        await until(lambda: link.connections == 2)
    assert len({*ids_at(first), *ids_at(second)}) == 2


async def test_it_leaves_a_node_that_delivers_nothing(link_to, mosquitto, monkeypatch, tmp_path):
    monkeypatch.setattr(transport, "_DEAF_SECONDS", 0.5)
    (rules := tmp_path / "acl").write_text("user pi\ntopic write #\n")
    deaf, sound = mosquitto(f"acl_file {rules}"), mosquitto()
    async with link_to(deaf, sound).connected():
        await until(lambda: ids_at(sound))
    assert ids_at(deaf)


async def test_a_message_for_each_of_thousands_of_devices_arrives(link_to, mosquitto):
    node, calls = mosquitto("max_queued_messages 0"), [Call(float(n % 60)) for n in range(2000)]
    async with (link := link_to(node)).connected():
        await until(lambda: link.is_ready)
        link.send((HUB, call) for call in calls)
        await link.drain()
        assert link.transport.control.is_idle
        await until(lambda: len(link.arrived) == len(calls))
