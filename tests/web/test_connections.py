"""Slow or numerous clients are bounded, and hold up neither an exchange nor another reader."""

from contextlib import ExitStack, suppress

import psutil
import pytest
from pages import events
from processes import wait_until

from swapmeet.web.connections import MAX_CONNECTIONS
from swapmeet.web.routes import MAX_STREAMS


def read_until_closed(client):
    said = b""
    with suppress(ConnectionError):
        while more := client.recv(1 << 16):
            said += more
    return said


def test_idle_connections_displace_only_one_another(waiting):
    scene, coordinator, site = waiting()
    descriptors = psutil.Process(coordinator.popen.pid).num_fds
    before, heard = descriptors(), events(site.stream())
    assert next(heard)[0] == "status"
    with ExitStack() as stack:
        for _ in range(2 * MAX_CONNECTIONS):
            stack.enter_context(site.connect(b"GET / HT"))
        assert site.status()["state"] == "gathering"
        assert descriptors() - before <= MAX_CONNECTIONS + 5
        scene.finishes(*scene.peers(), coordinator)
    assert [name for name, _ in heard][-2:] == ["report", "end"]


def test_streams_are_limited_and_those_never_read_do_not_keep_the_command(waiting):
    scene, coordinator, site = waiting()
    with ExitStack() as stack:
        streams = [stack.enter_context(site.stream()) for _ in range(MAX_STREAMS)]
        wait_until(lambda: site.get("/events", "HEAD").status == 503, "a refusal")
        assert site.get("/metrics").status == 200
        streams[0].close()
        wait_until(lambda: site.get("/events", "HEAD").status == 200, "a free place")
        scene.finishes(*scene.peers(), coordinator)


def test_a_connection_carries_one_request_of_limited_size(waiting):
    _, coordinator, site = waiting()
    request = b"GET /status.json HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with site.connect(3 * request) as client:
        assert read_until_closed(client).count(b"200 OK") == 1
    with site.stream() as client, pytest.raises(ConnectionError):
        for _ in range(10_000):
            client.sendall(100 * request)
    assert site.status()["state"] == "gathering" and "Traceback" not in coordinator.stderr


@pytest.mark.slow
def test_a_client_that_never_ends_its_request_is_dropped(waiting):
    _, coordinator, site = waiting()
    with site.connect(b"GET / HTTP/1.1\r\n") as client:
        assert read_until_closed(client) == b""
    assert coordinator.is_running
