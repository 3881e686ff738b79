import textwrap

import pytest
from fleet_simulator import HUB_KEY, SIGNER, TRUST
from fleets import make_key
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.fleet import Invite
from swapmeet.fleet.limits import MAX_NODES
from swapmeet.fleet.wire.invite import cluster_of, first_trust, nodes_in, other_nodes_of, ticket_of
from swapmeet.fleet.wire.link import unpack
from swapmeet.protocol import InputError, Ticket
from swapmeet.protocol.errors import MessageError
from swapmeet.protocol.wire.address import Address
from swapmeet.protocol.wire.ticket import address_of

INVITE = Invite(
    Ticket(Address("hub.local", 1883), bytes(20)), HUB_KEY.public, (SIGNER.public,), True
)
TEXT = str(INVITE)


@pytest.mark.parametrize(
    "pasted",
    [
        f'"{TEXT}"\r\n',
        f"# the shed\n{TEXT}\n# since May\n",
        "\n".join(textwrap.wrap(TEXT, 40)),
        TEXT.replace("#", "\n#"),
    ],
)
def test_it_survives_pasting(pasted):
    assert Invite.parse(pasted) == INVITE


def test_its_address_may_be_edited():
    assert first_trust(Invite.parse(TEXT.replace("hub.local", "10.0.0.7"))) == first_trust(INVITE)


def test_any_other_slip_is_found_and_no_error_shows_the_key():
    start = TEXT.rindex("/") + 1
    slips = [TEXT[:n] + "bc"[TEXT[n] == "b"] + TEXT[n + 1 :] for n in range(start, len(TEXT))]
    for text in (*slips, *(TEXT[:n] for n in range(len(TEXT))), TEXT + TEXT):
        with pytest.raises(InputError) as caught:
            Invite.parse(text)
        assert "aaaaaaaa" not in str(caught.value) + repr(INVITE)


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(InputError, match="upgrade"):
        Invite.parse("swapmeet-fleet-2:anything")


@given(st.binary())
def test_garbage_is_no_message(content):
    with pytest.raises(MessageError):
        unpack(b"\x94\x01" + content, TRUST)


def on_nodes(*urls):
    first, *others = cluster_of([*map(Address.parse, urls)])
    return Invite(Ticket(first, bytes(20)), HUB_KEY.public, (SIGNER.public,), False, tuple(others))


def nodes_of(text):
    invite = Invite.parse(text)
    return {str(node) for node in (address_of(ticket_of(invite)), *other_nodes_of(invite))}


CLUSTER = on_nodes("mqtt://one", "mqtt://two", "mqtt://three")


@pytest.mark.parametrize(
    "urls",
    [
        ["mqtt://one:1883", "mqtt://10.0.0.2:1884", "mqtt://[fd00::3]:1883"],
        ["wss://one:443/a.b", "mqtts://two:8883", "wss://three:8443/mqtt"],
        ["mqtt://one:1883?prefix=a%2Cmqtt%3A/b", "ws://two:80/mqtt?prefix=a%2Cmqtt%3A/b"],
        [f"mqtt://node{n}:1883" for n in range(MAX_NODES)],
    ],
    ids=["addresses", "TLS", "prefix", "most"],
)
def test_it_keeps_the_nodes_of_a_cluster(urls):
    text = str(invite := on_nodes(*urls))
    assert nodes_of(text) == set(urls)
    assert Invite.parse("\n".join(textwrap.wrap(text, 30))) == invite


@pytest.mark.parametrize(
    ("before", "after", "hosts"),
    [
        ("two", "four", "one four three"),
        ("mqtt://two:1883,", "", "one three"),
        ("mqtt://two:1883,", "MQTT://four, mqtt://two/,\n", "one two three four"),
        ("two", "three", "one three"),
    ],
    ids=["changed", "removed", "added", "repeated"],
)
def test_its_nodes_may_be_edited(before, after, hosts):
    text = str(CLUSTER).replace(before, after)
    assert nodes_of(text) == {f"mqtt://{host}:1883" for host in hosts.split()}
    assert first_trust(Invite.parse(text)) == first_trust(CLUSTER)


@pytest.mark.parametrize(
    ("node", "advice"),
    [
        ("mqtts://two,", "use TLS, or none"),
        ("".join(f"mqtt://node{n}," for n in range(MAX_NODES - 1)), "at most 16 nodes, not 17"),
        ("mqtt://two:99999,", "at most 65535"),
        ("mqtt://fleet:secret@two,", "--username"),
        ("mqtt://two,,", "looks like mqtt://"),
        ("two:1883,", "looks like mqtt://"),
        ("mqtt://two ", "looks like mqtt://"),
    ],
    ids=["TLS", "too many", "port", "login", "two commas", "no scheme", "no comma"],
)
def test_a_bad_edit_of_its_nodes_is_explained(node, advice):
    with pytest.raises(InputError, match=advice) as caught:
        Invite.parse(str(CLUSTER).replace("mqtt://two:1883,", node))
    assert "aaaaaaaa" not in str(caught.value) and "secret" not in str(caught.value)


def test_a_clusters_invite_that_is_cut_short_is_refused():
    for length in range(len(text := str(CLUSTER))):
        with pytest.raises(InputError):
            Invite.parse(text[:length])


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--broker mqtt://127.0.0.2 --advertise hub.local", "--advertise takes one host"),
        ("--broker mqtts://127.0.0.2", "use TLS, or none"),
        ("--broker mqtt://127.0.0.2?prefix=b", "same topic prefix"),
    ],
)
def test_a_hub_refuses_nodes_that_no_invite_could_name(swapmeet, tmp_path, flags, advice):
    words = "--signer", f"{make_key(tmp_path / 'key')}.pub", "--broker", "mqtt://127.0.0.1"
    assert (
        advice in swapmeet("fleet", "hub", tmp_path / "hub", *words, *flags.split()).exits(2).stderr
    )
    assert not (tmp_path / "hub").exists()


def test_a_node_after_the_keys_is_refused_and_a_bad_one_is_numbered():
    with pytest.raises(InputError, match="before the last address"):
        Invite.parse(f"{CLUSTER},mqtt://four:1883")
    with pytest.raises(InputError, match="node 3: "):
        nodes_in(["mqtt://one,mqtt://two", "three"])
