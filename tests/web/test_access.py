"""Who may read a page, and what no page ever says."""

import socket
import stat
from pathlib import Path

import psutil
import pytest
from hosts import SUBNET
from pages import Site, events
from processes import wait_until

from swapmeet.protocol import InputError
from swapmeet.web import address
from swapmeet.web.access import Access, token_in

ROUTES = "/", "/status.json", "/metrics", "/events", "/report.json"
TOKEN = "a-token-of-version-1_ABC"


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("8080", "127.0.0.1", 8080),
        (" 0 ", "127.0.0.1", 0),
        ("0.0.0.0:80", "0.0.0.0", 80),
        ("[::1]:80", "::1", 80),
        ("pi.local:80", "pi.local", 80),
    ],
)
def test_an_address_is_read(text, host, port):
    assert ((parsed := address.parse(text)).host, parsed.port) == (host, port)


@pytest.mark.parametrize("text", ["", "pi", "pi:", "::1", "-1", "70000", "８０", "http://pi:80/"])
def test_a_bad_address_is_refused(text):
    with pytest.raises(InputError, match="--web"):
        address.parse(text)


@pytest.mark.parametrize(
    ("host", "is_known"),
    [
        *[(host, True) for host in ("localhost", "LOCALHOST.:9", "127.0.0.1:1", "[::1]:80")],
        *[(host, True) for host in ("192.0.2.7:80", "given.example", "pi:80", "pi.local")],
        *[(host, False) for host in ("", "192.0.2.8", "evil.example", "pi.evil.example")],
        *[(host, False) for host in ("localhost.evil.example", "127.0.0.1.evil.example", "a:b")],
    ],
)
def test_only_its_own_names_are_known(host, is_known, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Pi")
    access = Access(None, ["Given.Example"], is_loopback=False)
    assert access.knows(host, "::ffff:192.0.2.7") == is_known


def test_a_port_alone_is_for_this_machine_and_only_reads(waiting):
    _, coordinator, site = waiting()
    listening = psutil.Process(coordinator.popen.pid).net_connections("tcp")
    assert {each.laddr.ip for each in listening if each.laddr.port == site.port} == {"127.0.0.1"}
    assert site.printed == f"http://127.0.0.1:{site.port}/" and "http" not in coordinator.stdout
    for route in (*ROUTES, "/page.css"):
        assert site.get(route, Host="evil.example").status == 403
        assert site.get(route, "POST").status == 405
    for route in ("/nothing", "/../pyproject.toml", "/%2e%2e/page.py", "/fleet.html"):
        assert site.get(route).status == 404
    policy = site.get("/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy


def test_a_token_is_needed_in_the_address_or_as_a_bearer(waiting, tmp_path):
    _, coordinator, site = waiting("--web", 0, "--web-token-file", tmp_path / "token", "--verbose")
    assert (tmp_path / "token").read_text() == f"{site.token}\n" and len(site.token) >= 32
    assert stat.S_IMODE((tmp_path / "token").stat().st_mode) == 0o600
    for route in ROUTES:
        for wrong in (
            "",
            "Bearer ",
            "Bearer é",
            f"Bearer {site.token[:-1]}",
            f"Basic {site.token}",
        ):
            assert site.get(f"{route}?token=%ff", Authorization=wrong).status == 401
    assert site.get("/metrics").status == 200
    assert site.get(f"/?token={site.token}", Authorization="").status == 200
    with site.connect(f"GET /?token={site.token} nonsense\r\n\r\n".encode()) as client:
        assert b" 400 " in client.recv(100)
    assert coordinator.stderr.count(site.token) == 1 and "Traceback" not in coordinator.stderr


def test_an_alias_is_answered_once_it_is_named_and_the_owner_is_told_so(waiting, tmp_path):
    names = "--web-name", "Hub.Example", "--web-name", "[2001:db8::1]"
    _, coordinator, site = waiting("--web", 0, "--web-token-file", tmp_path / "token", *names)
    for host in ("hub.example:9883", "[2001:db8::1]:80"):
        assert site.get("/metrics", Host=host).status == 200
    assert site.get("/metrics", Host="evil.example", Authorization="").status == 403
    for _ in range(2):
        assert site.get("/metrics", Host="alias.example").status == 403
    coordinator.says("does not answer to 'alias.example'; to let it, use --web-name")
    assert coordinator.stderr.count("does not answer") == 1


def test_a_name_that_means_loopback_is_pointed_out(waiting):
    _, coordinator, site = waiting("--web", "127.1:0")
    assert "127.1 means 127.0.0.1, so only this machine" in coordinator.stderr and not site.token


@pytest.mark.slow
def test_beyond_loopback_a_hub_keeps_a_token_across_restarts(start_fleet, lan, tmp_path):
    hub, other = lan(2).hosts
    fleet = start_fleet("--web", ":9883", prefix=hub.prefix)
    token = (tmp_path / "hub/web-token").read_text().strip()

    def status_of(query):
        request = f"GET /metrics{query} HTTP/1.0\\r\\nHost: {SUBNET}.1:9883\\r\\n\\r\\n"
        talk = f'exec 3<>/dev/tcp/{SUBNET}.1/9883; printf "{request}" >&3; head -1 <&3'
        return int(other.run(f"bash -c '{talk}'").split()[1])

    for _ in range(2):
        assert Site.of(fleet.hub).printed == f"http://{SUBNET}.1:9883/?token={token}"
        assert (status_of(""), status_of(f"?token={token}")) == (401, 200)
        fleet.hub.kill()
        fleet.start_hub()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_stored_token_is_read_however_it_was_saved(encoding, tmp_path):
    stored = (Path(__file__).parents[1] / "fixtures/web-token").read_text()
    (tmp_path / "token").write_text(f" {stored}", encoding, newline="\r\n")
    assert token_in(tmp_path / "token") == TOKEN


def test_bad_options_are_refused_before_any_work_and_nothing_is_overwritten(swapmeet, tmp_path):
    (notes := tmp_path / "notes").write_text("my own notes")
    (tmp_path / "app").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            ("--web", taken.getsockname()[1]): (1, "the port is in use; give --web another"),
            ("--web", "pi"): (2, "--web takes PORT or HOST:PORT"),
            ("--web", 0, "--web-name", "http://pi"): (2, "name or address alone"),
            ("--web", 0, "--web-name", "pi:80"): (2, "name or address alone"),
            ("--web-name", "pi"): (2, "needs --web"),
            ("--web-token-file", notes): (2, "needs --web"),
            ("--web", 0, "--web-token-file", notes): (2, "does not hold a token"),
            ("--web", 0, "--web-token-file", tmp_path / "app/t"): (2, "part of the folder"),
        }
        words = "send", tmp_path / "app", "--broker", "mqtt://127.0.0.1:1"
        for options, (status, text) in cases.items():
            refused = swapmeet(*words, *options).exits(status)
            assert text in refused.stderr and not refused.stdout
    assert notes.read_text() == "my own notes" and not list((tmp_path / "app").iterdir())


def test_a_senders_page_has_neither_code_nor_key(swapmeet, mosquitto, tmp_path):
    (tmp_path / "file").write_bytes(b"content")
    words = "--broker", mosquitto().url, "--ticket-file", tmp_path / "ticket", "--web", 0
    sender = swapmeet("send", tmp_path / "file", *words)
    site = Site.of(sender)
    *_, code, flag, place = wait_until(lambda: "--from" in sender.stdout and sender.stdout).split()
    stream, served = site.stream(), [site.get(route).text for route in ROUTES[:3]]
    swapmeet("receive", code, tmp_path / "copy", flag, place).exits(0)
    everything = repr([*served, *events(stream)])
    key = (tmp_path / "ticket").read_text().strip().partition("#")[2]
    assert "manifest_id" in everything and code not in everything and key not in everything
    sender.exits(0)


@pytest.mark.slow
def test_an_invite_that_a_command_prints_is_not_served(start_fleet):
    fleet = start_fleet("--web", 0)
    name, code = "shed-east-gate-cam1", "r51g-r1zn-ca0p-1p51"
    fleet.follow(name, check=f"cat {fleet.invite}; echo {code}; false")
    fleet.hub.says(f"{name} has joined")
    fleet.publish("v1", "--label", "2025-1201-1430-beta", "--wait").exits(3)
    site, key = Site.of(fleet.hub), fleet.invite.read_text().partition("#")[2].partition(".")[0]
    status = site.reaches(lambda status: status["rollout"] == "halted")
    assert "[hidden]" in status["note"] and "[hidden]" in status["devices"][name]["detail"]
    assert name in status["note"] and status["releases"][0]["label"] == "2025-1201-1430-beta"
    assert code not in repr(status)
    assert key not in repr([status, next(events(site.stream())), site.metrics()])
