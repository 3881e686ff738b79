"""Both pages in Chromium, against real exchanges and a real fleet."""

import json
import shlex
import signal
import sys

import pytest
from pages import HOSTILE, Site
from playwright.sync_api import expect
from processes import free_port
from scenes import KIB

pytestmark = pytest.mark.slow
PHONE = {"viewport": {"width": 360, "height": 700}, "color_scheme": "dark"}
MANY_DEVICES = """
import asyncio, sys
from swapmeet.fleet import DeviceOptions, Invite, follow
async def main(invite):
    options = (DeviceOptions(name=f"pi{n}", site="ab"[n % 2]) for n in range(60))
    await asyncio.gather(*(follow(each.name, invite, each) for each in options))
asyncio.run(main(Invite.load(sys.argv[1])))
"""


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def column(page, table):
    return page.locator(f"#{table} tbody th")


def test_an_exchange_is_followed_to_its_report(stage, swapmeet, browse):
    scene = stage(len(HOSTILE), 512 * KIB, pattern="burst:0.3")
    coordinator = scene.coordinator("--web", 0, "--web-token-file", scene.file.with_name("token"))
    page, phone = browse(site := Site.of(coordinator)), browse(site, **PHONE)

    def join(number, *options):
        words = "--ticket-file", scene.ticket_file, "--name", HOSTILE[number - 1], *options
        return swapmeet("peer", scene.paths[number], *words, "--rate", "10kB/s")

    peers = [join(1, "--capacity", "20KiB"), *map(join, (2, 3, 4))]
    expect(page.locator("#note")).to_have_text("Waiting for 1 more peer to join (4 of 5 here)")
    expect(page.locator("#complete")).to_have_text("0 of 5")
    expect(page.locator("#bound")).to_contain_text("not known yet")
    strip = page.locator("#peers tr", has_text=HOSTILE[0]).locator("path.gained")
    expect(page.locator("#peers .state")).to_have_text(["waiting"] * 4)
    at_first = strip.get_attribute("d")
    scene.finishes(join(5), *peers, coordinator)

    expect(page.locator("#link")).to_contain_text("The command ended at")
    expect(page.locator("#headline")).to_have_text("Every peer is complete")
    assert sorted(column(page, "peers").all_text_contents()) == sorted(HOSTILE)
    assert (
        strip.get_attribute("d") != at_first and not page.locator("main img, main script").count()
    )
    report, keys = scene.report, ("sent", "bound", "uncoded", "unicast")
    expect(page.locator("#packets .count")).to_have_text(
        [f"{report[f'{k}_packets']:,}" for k in keys]
    )
    sent = report["peers"][HOSTILE[0]]["sent_packets"]
    expect(page.locator("#peers tr", has_text=HOSTILE[0])).to_contain_text(f"{sent} of 20")
    with page.expect_download() as saving:
        page.get_by_role("link", name="Save the report").press("Enter")
    assert json.loads(saving.value.path().read_text()) == report

    expect(phone.locator("#headline")).to_have_text("Every peer is complete")
    paper = "getComputedStyle(document.body).backgroundColor"
    assert fits(page) and fits(phone) and page.evaluate(paper) != phone.evaluate(paper)


def test_a_page_says_when_it_is_stale_and_comes_back(start_fleet, waiting, browse, tmp_path):
    address = "--web", free_port(), "--web-token-file", tmp_path / "token"
    fleet = start_fleet(*address)
    link = (page := browse(Site.of(fleet.hub))).locator("#link")
    expect(link).to_have_text("Live")
    fleet.hub.signal(signal.SIGSTOP)
    expect(link).to_contain_text("Stale since")
    fleet.hub.signal(signal.SIGCONT)
    expect(link).to_have_text("Live")
    fleet.hub.signal(signal.SIGTERM)
    for _ in range(2):  # It goes on saying so.
        page.wait_for_event("requestfailed", lambda request: request.method == "HEAD")
    expect(link).to_contain_text("swapmeet has stopped")
    expect(page).to_have_title("Stale · swapmeet fleet")

    fleet.hub.exits(0)
    token = (tmp_path / "token").read_text()
    (tmp_path / "token").unlink()
    fleet.start_hub()
    expect(link).to_contain_text("The token has changed")
    fleet.hub.kill()
    (tmp_path / "token").write_text(token)
    waiting(*address)
    expect(page.locator("#headline")).to_have_text("Gathering the peers")
    expect(link).to_have_text("Live")


def test_a_fleet_shows_which_device_failed_and_why(start_fleet, browse):
    fleet = start_fleet("--web", 0)
    page, phone = browse(site := Site.of(fleet.hub)), browse(site, **PHONE)
    expect(page.locator("#headline")).to_have_text("Nothing has been published yet")
    output = f"</pre>\x1b[1;31m{HOSTILE[0]}\x1b[0m\x1b[2J\u202e"
    check = f'"$RELEASE_PATH/app" --self-test || {{ printf %s {shlex.quote(output)}; false; }}'
    devices = []
    for number, name in enumerate(HOSTILE):
        words = "--name", name, "--site", HOSTILE[-number], "--check", check, "--no-multicast"
        devices.append(fleet.run("follow", fleet.folder / str(number), *words))
        expect(column(page, "devices")).to_have_count(number + 1)
    fleet.publish("v1", "--label", HOSTILE[1], "--wait").exits(0)
    expect(page.locator("#headline")).to_have_text("All is well")
    expect(column(page, "releases")).to_have_text([f"1 · {HOSTILE[1]}"])
    assert sorted(column(page, "devices").all_text_contents()) == sorted(HOSTILE)

    devices[2].signal(signal.SIGTERM)
    expect(page.locator("#headline")).to_have_text("1 device is offline")
    fleet.run("forget", HOSTILE[2]).exits(0)
    expect(page.locator("#title")).to_have_text("Fleet of 4 devices")

    fleet.publish("v2", "--label", HOSTILE[4], "--wait", works=False).exits(3)
    for each in (page, phone):
        expect(each.locator("#headline")).to_have_text("Release 2 is halted")
        expect(each).to_have_title("Release 2 is halted · swapmeet fleet")
        expect(each.locator("#troubles p")).to_have_text(f"{HOSTILE[0]}: failed")
        expect(each.locator("#troubles pre")).to_contain_text("cannot open the database")
        expect(each.locator("#troubles pre")).to_contain_text(
            f"</pre>{HOSTILE[0]}\\u001b[2J\\u202e"
        )
        expect(each.locator("#stages li").first).to_have_text("Stage 1, 1 device: halted")
        expect(column(each, "devices").first).to_have_text(HOSTILE[0])
        assert fits(each) and not each.locator("main img, main script").count()
    page.get_by_label("State").select_option("=failed")
    expect(column(page, "devices")).to_have_text([HOSTILE[0]])


def test_many_devices_are_paged_sorted_and_filtered_by_keyboard(start_fleet, swapmeet, browse):
    fleet = start_fleet("--web", 0)
    swapmeet.start([sys.executable, "-c", MANY_DEVICES, fleet.invite], cwd=fleet.folder)
    page = browse(Site.of(fleet.hub))
    names, press = column(page, "devices"), page.keyboard.press
    expect(page.locator("#shown")).to_have_text("1 to 50 of 60 devices")
    expect(names).to_have_text([f"pi{n}" for n in range(50)])
    page.get_by_role("button", name="Next").press("Enter")
    expect(names).to_have_text([f"pi{n}" for n in range(50, 60)])

    page.get_by_label("Name").focus()
    page.keyboard.type("PI1")
    for key in ("Tab", "Tab", "ArrowDown", "Tab", "Enter", "Enter"):  # Site a; by name, backward.
        press(key)
    chosen = [f"pi{n}" for n in (18, 16, 14, 12, 10)]
    expect(names).to_have_text(chosen)
    expect(page.locator("th[aria-sort=descending]")).to_have_text("Device")
    fleet.publish("v1", "--soak", "10m").exits(0)
    expect(page.locator("#release")).to_have_text("1")
    expect(page.get_by_role("button", name="Device")).to_be_focused()
    page.reload()
    expect(names).to_have_text(chosen)


def test_an_ended_page_says_that_another_command_has_its_port(waiting, browse, tmp_path):
    port = free_port()
    scene, coordinator, site = waiting("--web", port)
    link = browse(site).locator("#link")
    expect(link).to_have_text("Live")
    scene.finishes(*scene.peers(), coordinator)
    expect(link).to_contain_text("The command ended at")
    scene.coordinator("--web", port, "--web-token-file", tmp_path / "token")
    expect(link).to_contain_text("another has its port")
