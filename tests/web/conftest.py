import pytest
from pages import Site
from processes import TIMEOUT_SECONDS

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
def browse(need):
    """`browse(site)` opens a page in Chromium. A script's error, a dialog, a breach of the policy
    or a request to anywhere else fails the test."""
    from playwright.sync_api import expect, sync_playwright

    program, faults = need("chromium", "chromium"), []
    expect.set_options(timeout=1000 * TIMEOUT_SECONDS)

    def open_page(site, **how):
        def note_request(request):
            if not request.url.removeprefix("blob:").startswith(f"http://127.0.0.1:{site.port}/"):
                faults.append(request.url)

        page = browser.new_page(**how)
        page.set_default_timeout(1000 * TIMEOUT_SECONDS)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", note_request)
        page.on("console", lambda said: "Failed to load" in said.text or faults.append(said.text))
        page.goto(site.url)
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield open_page
        browser.close()
    assert faults == []


@pytest.fixture
def waiting(stage):
    """`waiting(*options)` starts a coordinator that waits for two peers. Gives its scene, itself
    and its site."""

    def start(*options):
        scene = stage(2, pattern="stripes")
        coordinator = scene.coordinator(*options or ("--web", 0))
        (site := Site.of(coordinator)).reaches(lambda status: status["state"] == "gathering")
        return scene, coordinator, site

    return start
