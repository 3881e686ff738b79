import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import msgspec
import pytest

from swapmeet.coordinator import Report
from swapmeet.lab.pictures import plot_exchange, render_page

STORED = Path(__file__).parents[2] / "fixtures/formats-1/report.json"


class Page(HTMLParser):
    def __init__(self, report):
        super().__init__()
        self.tags, self.attributes, self.texts = [], [], []
        self.feed(render_page(report))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.texts.append(text.strip())


@pytest.fixture
def report():
    return Report.load(STORED)


def test_the_page_has_five_pictures_and_the_figures_and_needs_nothing_else(report):
    page = Page(report)
    assert page.tags.count("svg") == 5
    assert {"20,480", "21,504", "8,921", "67,097", "設備", "43 (2.15×)"} <= set(page.texts)
    links = [value for name, value in page.attributes if name.endswith(("href", "src"))]
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    assert {link[1:] for link in links if not link.startswith("data:")} <= set(ids)


def test_names_stay_text(report):
    names = ["<script>a</script>", r"$\frac{$", '_"><img src=x>']
    report.peers = dict(zip(names, report.peers.values(), strict=True))
    report.complete, report.reason = False, "<iframe>\x1b[2J"
    page = Page(report)
    assert not {"script", "img", "iframe"} & set(page.tags)
    assert [page.texts.count(name) for name in names] == [4] * 3, "three pictures and the table"
    assert not any("\x1b" in text for text in page.texts)


def test_an_exchange_that_nobody_joined_is_explained(report):
    nothing = dict.fromkeys(("bound_packets", "sent_packets"), 0)
    page = Page(msgspec.structs.replace(report, peers={}, complete=False, **nothing))
    assert "No peer advertised a block." in page.texts
    assert any(text.startswith("Not completed") for text in page.texts)


def test_many_peers_are_thinned_to_a_readable_axis(report):
    report.peers = {f"peer{number}": report.peers["kitchen"] for number in range(256)}
    texts = list(ElementTree.fromstring(plot_exchange(report, "svg")).itertext())
    assert len({text for text in texts if re.fullmatch(r"peer\d+", text)}) == 32
    assert " 255 others" in texts
