"""The metrics and the rules, as promtool and a real Prometheus take them."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from pages import HOSTILE, Site
from processes import free_port, is_listening, wait_until

ROOT = Path(__file__).parents[2]
DEPLOYED = ROOT / "deploy/prometheus"


@pytest.fixture
def promtool(need):
    def run(*words, **how):
        command = [need("promtool", "prometheus"), *words]
        result = subprocess.run(command, capture_output=True, text=True, **how)
        assert result.returncode == 0, result.stdout + result.stderr

    return run


def check(promtool, site, prefix):
    promtool("check", "metrics", input=site.get("/metrics").text)
    table = (ROOT / "docs/watching.md").read_text().split(f"| `{prefix}` and")[1].split("\n\n")[0]
    listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (.*?) \|", table)))
    names = {name.partition("{")[0] for name in site.metrics() if name.startswith(prefix)}
    assert names == {prefix + name for name in listed}


def test_an_exchanges_metrics_are_well_formed_and_in_the_manual(waiting, promtool):
    scene, _, site = waiting("--web", 0, "--keep-open")
    before = site.metrics()
    scene.peers()
    complete = 'swapmeet_exchange_peers{state="complete"}'
    status = site.reaches(lambda s: s["bound_packets"] and site.metrics()[complete] == 2)
    check(promtool, site, "swapmeet_exchange_")
    after = site.metrics()
    assert (before[complete], before["swapmeet_exchange_sent_packets_total"]) == (0, 0)
    assert after["swapmeet_exchange_sent_packets_total"] >= status["bound_packets"] == 1024
    assert after["swapmeet_exchange_lacking_blocks"] == 0


@pytest.mark.slow
def test_a_fleets_series_do_not_depend_on_its_devices(start_fleet, promtool):
    fleet = start_fleet("--web", 0)
    fleet.publish("v1").exits(0)
    (site := Site.of(fleet.hub)).reaches(lambda status: status["release"])
    before = site.metrics()
    fleet.run("follow", fleet.folder / "pi", "--name", HOSTILE[1], "--site", HOSTILE[0])
    site.reaches(lambda status: status["updated"])
    check(promtool, site, "swapmeet_fleet_")
    assert (after := site.metrics()).keys() == before.keys()
    assert after['swapmeet_fleet_devices{state="running"}'] == 1


def test_each_alert_fires_when_it_should_and_not_before(promtool):
    promtool("test", "rules", Path(__file__).with_name("alerts.yml"))


@pytest.mark.slow
def test_prometheus_scrapes_a_hub_by_its_token_and_raises_an_alert(
    start_fleet, swapmeet, need, promtool, tmp_path
):
    folder, port = shutil.copytree(DEPLOYED, tmp_path / "prometheus"), free_port()
    fleet = start_fleet("--web", 0, "--web-token-file", folder / "web-token")
    settings = (file := folder / "prometheus.yml").read_text()
    settings = settings.replace("hub:9883", f"127.0.0.1:{Site.of(fleet.hub).port}")
    file.write_text(settings.replace("15s", "1s") + "global: {evaluation_interval: 1s}\n")
    promtool("check", "config", file)
    flags = f"--config.file={file}", f"--storage.tsdb.path={folder}/data"
    program = need("prometheus", "prometheus")
    swapmeet.start([program, *flags, f"--web.listen-address=127.0.0.1:{port}"])
    prometheus = Site(f"http://127.0.0.1:{port}/")
    wait_until(lambda: is_listening(port) and prometheus.get("/-/ready").status == 200)

    def query(name):
        return json.loads(prometheus.get(f"/api/v1/query?query={name}").text)["data"]["result"]

    fleet.join("pi")
    assert wait_until(lambda: query("swapmeet_fleet_longest_silence_seconds"), "a scrape")
    assert not query("ALERTS")
    fleet.publish("v1", "--wait", works=False).exits(3)
    (alert,) = wait_until(lambda: query("ALERTS"), "an alert")
    assert (alert["metric"]["alertname"], alert["metric"]["alertstate"]) == (
        "SwapmeetRolloutHalted",
        "firing",
    )
