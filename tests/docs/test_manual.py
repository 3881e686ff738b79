"""The manual says what the code does."""

import doctest
import re
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest
from scenes import KIB, random_bytes

from swapmeet import coordinator, fleet, lab, peer, protocol, sharing, web
from swapmeet.coordinator import report
from swapmeet.coordinator import states as coordinator_states
from swapmeet.peer import states as peer_states
from swapmeet.protocol import Ticket
from swapmeet.protocol.coding import multiply
from swapmeet.protocol.wire import messages, records
from swapmeet.protocol.wire.frames import Wire
from swapmeet.protocol.wire.ticket import broker_password

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TEXT = {page.stem: page.read_text(encoding="utf-8") for page in PAGES}


@pytest.mark.parametrize("page", PAGES, ids=TEXT)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", TEXT[page.stem]):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", TEXT[path.stem].lower())
            assert anchor in [heading.replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("states", [coordinator_states, peer_states], ids=["coordinator", "peer"])
def test_the_states_are_shown_with_their_steps(states):
    names = "|".join(state.name.lower() for state in states.State)
    rows = re.findall(rf"(?m)^\| ((?:`(?:{names})`(?:, )?)+) \|.*\|(.*)\|$", TEXT["architecture"])
    shown = {
        (before, after)
        for befores, afters in rows
        for before in re.findall(r"`(\w+)`", befores)
        for after in re.findall(r"`(\w+)`", afters) + re.findall(r"`(\w+)`", befores)
        if f"`{after}`" in afters or "one another" in afters
    }
    legal = {(a.name.lower(), b.name.lower()) for a, steps in states.STEPS.items() for b in steps}
    assert {(a, b) for a, b in shown if b in names.split("|")} == legal


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(
        r"`((?:cli|coordinator|fleet|lab|peer|protocol|web)/[\w/.]*)`", TEXT["architecture"]
    )
    assert len(named) > 20
    assert [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize(
    "code", re.findall(r"(?s)```python\n(.*?)```", TEXT["python"]), ids=["calls", "swarm"]
)
def test_the_python_examples_finish_a_file(code, swapmeet, tmp_path):
    (tmp_path / "disk.img").write_bytes(random_bytes(100 * KIB))
    process = swapmeet.start([sys.executable, "-c", code], cwd=tmp_path).exits(0)
    complete, ratio = process.stdout.split()
    assert (complete, float(ratio)) == ("True", pytest.approx(1, abs=0.1))


def test_the_public_names_are_exactly_those_listed():
    cells = re.findall(r"(?m)^\|[^|]*\| (`.*?) \|", TEXT["python"])
    public = [
        name
        for module in (protocol, peer, coordinator, sharing, fleet, web, lab)
        for name in module.__all__
    ]
    assert sorted(re.findall(r"\w+", " ".join(cells))) == sorted(public)


def test_the_protocols_examples_run_and_swapmeet_agrees():
    examples = doctest.DocTestParser().get_doctest(
        TEXT["protocol"].replace("```", ""), {}, "", None, 0
    )
    assert not doctest.DocTestRunner().run(examples, clear_globs=False).failed
    made, ticket = examples.globs, Ticket.load(ROOT / "tests/fixtures/formats-1/ticket")
    heard = Wire(ticket, b"another session!").decode(made["topic"].decode(), made["frame"])
    assert heard == messages.Hello(b"", b"8 random", "pi")
    assert broker_password(ticket) in TEXT["protocol"]
    blocks = np.frombuffer(b"swapmeet", np.uint8).reshape(2, 4)
    assert multiply(np.array([[2, 200]], np.uint8), blocks).tobytes() == made["payload"]


def test_the_protocol_lists_every_field_in_order():
    plain = re.sub(r" \(`.*?\)", "", TEXT["protocol"])
    kinds = {*records.Record.__subclasses__(), *messages.Tagged.__subclasses__()}
    for kind in kinds:
        fields = msgspec.structs.fields(kind)
        parts = [[f.name for f in fields if f.required == is_first] for is_first in (True, False)]
        listed = "; ".join(map(", ".join, parts)).removesuffix("; ")
        tag = f"{kind.__struct_config__.tag or ''} ".lstrip()
        assert f"| {tag}| `{kind.__name__}` | {listed} |" in plain


def test_every_key_of_the_report_is_explained():
    for kind in (report.Report, report.PeerReport, report.Overhead):
        assert [key for key in kind.__struct_fields__ if f"`{key}`" not in TEXT["measuring"]] == []


def test_every_key_of_a_fleets_status_is_explained():
    kinds = fleet.FleetStatus, fleet.DeviceStatus, fleet.ReleaseStatus
    keys = [key for kind in kinds for key in kind.__struct_fields__]
    assert [key for key in keys if f"`{key}`" not in TEXT["fleet"]] == []


def test_every_key_of_an_exchanges_status_is_explained():
    keys = [
        *coordinator.ExchangeStatus.__struct_fields__,
        *coordinator.PeerStatus.__struct_fields__,
    ]
    assert [key for key in keys if f"`{key}`" not in TEXT["watching"]] == []


def test_the_errors_listed_are_in_the_source():
    folders = ("cli", "coordinator", "peer", "protocol", "sharing")
    source = "".join(p.read_text("utf-8") for f in folders for p in (ROOT / f).rglob("*.py"))
    cells = re.findall(r"(?m)^\| (`.*?`) \|", TEXT["robustness"])
    assert cells
    assert [text for text in re.findall("`(.*?)`", "".join(cells)) if text not in source] == []
