"""The status of real exchanges, and the events that keep a page's copy of it."""

import asyncio
import json
import os
import pty
import re
import signal

import msgspec
import pytest
from pages import Site, events
from processes import wait_until
from scenes import KIB, random_bytes

from swapmeet import web
from swapmeet.coordinator import Report, open_exchange
from swapmeet.lab import scatter
from swapmeet.peer import run_peer

FIGURES = "sent_packets", "bound_packets", "uncoded_packets", "unicast_packets"


def copies(stream):
    """Each state of the status as a page would have it, and the report."""
    states, report = [], None
    for name, content in events(stream):
        if name == "status":
            states.append(content)
        elif name == "changes":
            peers = states[-1]["peers"] | content.get("peers", {})
            states.append(states[-1] | content | {"peers": peers})
        elif name == "report":
            report = json.loads(content["json"])
    return states, report


def test_the_bound_is_known_early_and_the_last_state_is_the_reports(stage):
    scene = stage(3, 256 * KIB, pattern="stripes")
    coordinator = scene.coordinator("--web", 0)
    stream = (site := Site.of(coordinator)).stream()
    peers = [scene.peer(1, "--rate", "20kB/s", "--capacity", "200KiB"), scene.peer(2)]
    waiting = site.reaches(lambda s: [p["state"] for p in s["peers"].values()] == ["waiting"] * 2)
    assert waiting["bound_packets"] is None and "1 more peer" in waiting["note"]
    assert waiting["peers"]["peer1"]["capacity_packets"] == 200
    assert set(waiting["peers"]["peer1"]["held"]) - {"9"}
    scene.finishes(scene.peer(3), *peers, coordinator)
    (*earlier, last), report = copies(stream)
    assert report == scene.report and last["state"] == "complete"
    assert [last[key] for key in FIGURES] == [report[key] for key in FIGURES]
    assert last["published_bytes"] == report["published_bytes"]
    running = [each for each in earlier if each["state"] == "running"]
    bounds = {tuple(each[key] for key in FIGURES[1:]) for each in running if each["bound_packets"]}
    assert bounds == {tuple(report[key] for key in FIGURES[1:])}
    assert any(each["peers"]["peer1"]["sending"] for each in running)
    assert any(each["bytes_per_second"] for each in running)
    assert {peer["held"] for peer in last["peers"].values()} == {"9" * 96}
    assert last["peers"]["peer1"]["began_with"] == waiting["peers"]["peer1"]["held"]


@pytest.mark.parametrize("options", [["--schedule", "rounds"], ["--coded"], ["--size", "0"]])
@pytest.mark.slow
def test_other_kinds_of_swarm_end_with_their_report(options, swapmeet):
    swarm = swapmeet("swarm", "--peers", 3, "--size", "200KiB", *options, "--web", 0)
    (*_, last), report = copies(Site.of(swarm).stream())
    assert last["state"] == "complete" and len(last["peers"]) == 3
    assert [last[key] for key in FIGURES] == [report[key] for key in FIGURES]
    assert "failed" not in swarm.exits(0).stderr


@pytest.mark.slow
def test_an_exchange_that_cannot_be_completed_says_why(stage):
    scene = stage(2, 64 * KIB, pattern=None)
    coordinator = scene.coordinator("--web", 0)
    stream = Site.of(coordinator).stream()
    scene.peers()
    (*_, last), report = copies(stream)
    assert (last["state"], report["complete"]) == ("incomplete", False)
    assert "no peer holds" in last["note"]
    coordinator.exits(3)


@pytest.mark.slow
def test_an_exchange_that_is_kept_open_says_so_and_its_clock_stands(stage):
    scene = stage(2, 64 * KIB, pattern="stripes")
    site = Site.of(coordinator := scene.coordinator("--web", 0, "--keep-open"))
    assert "until the exchange has ended" in site.get("/report.json").text
    scene.peers()
    seconds = site.reaches(lambda status: status["state"] == "serving")["seconds"]
    stream = site.stream()
    assert site.reaches(lambda status: not status["bytes_per_second"])["seconds"] == seconds
    coordinator.signal(signal.SIGTERM)
    assert copies(stream)[1]["exchange_seconds"] == pytest.approx(seconds, abs=0.051)


@pytest.mark.parametrize(
    ("options", "status", "news"),
    [([], 0, "every peer has all"), (["--capacity", 0], 3, "swapmeet: ")],
)
@pytest.mark.slow
def test_with_a_terminal_a_swarm_serves_until_it_is_stopped(
    options, status, news, swapmeet, tmp_path
):
    terminal, line = pty.openpty()
    words = "--peers", 2, "--size", "64KiB", "--report", tmp_path / "run.json", "--quiet", *options
    swarm, said = swapmeet("swarm", *words, "--web", 0, stderr=line), b""
    os.close(line)
    while b"Ctrl-C" not in said:
        said += os.read(terminal, 1000)
    site = Site(re.search(r"http\S+", said.decode())[0])
    assert site.get("/report.json").text == (tmp_path / "run.json").read_text()
    assert news in swarm.stdout + said.decode()
    swarm.signal(signal.SIGINT)
    swarm.exits(status)
    os.close(terminal)


@pytest.mark.slow
def test_a_hubs_status_is_that_of_the_command(start_fleet):
    fleet = start_fleet("--web", 0)
    fleet.join("pi")
    fleet.publish("v1", "--wait").exits(0)
    wait_until(lambda: fleet.status()["releases"][0]["devices"], "the cost")
    told, served = fleet.status(), Site.of(fleet.hub).status()
    for status in (told, served):
        assert status["devices"]["pi"].pop("heard_seconds_ago") >= 0
    assert served == told


@pytest.mark.slow
def test_a_hub_that_has_lost_its_broker_says_so(start_fleet, mosquitto):
    broker = mosquitto()
    site = Site.of(start_fleet("--broker", broker.url, "--web", 0).hub)
    broker.process.kill()
    assert "cannot hear its devices" in site.reaches(lambda status: status["problem"])["note"]
    assert site.metrics()["swapmeet_fleet_hub_working"] == 0
    broker.start()
    site.reaches(lambda status: not status["problem"])


async def test_a_program_serves_a_page(tmp_path):
    (tmp_path / "file").write_bytes(random_bytes(64 * KIB))
    manifest, paths = scatter(tmp_path / "file", tmp_path, peers=2, pattern="stripes")
    async with open_exchange(manifest, 2) as exchange, web.open_page(0, exchange) as page:
        peers = (run_peer(path, exchange.ticket) for path in paths.values())
        report, *_ = await asyncio.gather(exchange.run(), *peers)
        page.offer(report)
        site = Site(page.url)
        assert await asyncio.to_thread(site.status) == msgspec.to_builtins(exchange.status())
        (tmp_path / "r").write_text((await asyncio.to_thread(site.get, "/report.json")).text)
    assert Report.load(tmp_path / "r") == report
    with pytest.raises(ConnectionRefusedError):
        site.status()
