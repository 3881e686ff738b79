from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.protocol import InputError, Ticket
from swapmeet.protocol.wire.address import Address
from swapmeet.protocol.wire.ticket import broker_password

TICKET = Ticket(Address("127.0.0.1", 1883), bytes(range(20)))
TEXT = str(TICKET)
KEY = TEXT.partition("#")[2]


@pytest.mark.parametrize("address", ["mqtt://pi.local:1", "mqtts://[::1]:8883"])
def test_the_address_is_no_part_of_the_identity(address):
    moved = TEXT.replace("mqtt://127.0.0.1:1883", address)
    assert str(Ticket.parse(moved)) == moved
    assert broker_password(Ticket.parse(moved)) == broker_password(TICKET)


def test_any_mistyped_character_is_found_and_the_key_is_never_quoted():
    for at in range(TEXT.rindex("/") + 1, len(TEXT)):
        for slip in ("", "z" if TEXT[at] != "z" else "y"):
            with pytest.raises(InputError) as caught:
                Ticket.parse(TEXT[:at] + slip + TEXT[at + 1 :])
            assert KEY[:8] not in str(caught.value)
            assert KEY[-8:] not in str(caught.value)
    assert "_key" not in repr(TICKET)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_ticket_file_may_be_saved_by_any_editor(tmp_path, encoding):
    (tmp_path / "ticket").write_bytes(f'# Kitchen\r\n "{TEXT}" \r\n\r\n'.encode(encoding))
    assert Ticket.load(tmp_path / "ticket") == TICKET


@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.text())
def test_fuzzed_tickets_raise_only_input_error(at, cut, text):
    with suppress(InputError):
        assert Ticket.parse(TEXT[:at] + text + TEXT[at + cut :]).exchange == TICKET.exchange


@given(content=st.binary())
def test_fuzzed_ticket_files_raise_only_input_error(content, tmp_path_factory):
    (path := tmp_path_factory.getbasetemp() / "fuzzed-ticket").write_bytes(content)
    with pytest.raises(InputError):
        Ticket.load(path)


COMMAND = f'swapmeet peer PATH --ticket "{TEXT}"'


@pytest.mark.parametrize(
    "pasted",
    [
        COMMAND,
        f"$ swapmeet peer 'photo #1.bin' --ticket={TEXT} --rate 1MB",
        f"On each device, run:\n{COMMAND}\n",
        f"export SWAPMEET_TICKET='{TEXT}'",
        f"`{TEXT}`",
        f"```sh\n{TEXT}\n```",
        f"“{TEXT}”.",
        f"<{TEXT}>",
        f"\ufeff{TEXT}\u200b",
        f"{TEXT[:40]}\\\n  {TEXT[40:]}",
    ],
)
def test_a_ticket_is_found_in_what_people_paste(pasted, tmp_path):
    (tmp_path / "ticket").write_text(pasted, encoding="utf-16")
    assert Ticket.parse(pasted) == Ticket.load(tmp_path / "ticket") == TICKET


def test_a_ticket_may_be_wrapped_anywhere(tmp_path):
    for at in range(len(COMMAND)):
        (tmp_path / "ticket").write_text(wrapped := f"{COMMAND[:at]}\r\n {COMMAND[at:]}")
        assert Ticket.parse(wrapped) == Ticket.load(tmp_path / "ticket") == TICKET


def test_saving_a_ticket_keeps_the_comments_of_the_one_before(tmp_path):
    (tmp_path / "ticket").write_text(f"# Kitchen\n{TEXT.replace('1883', '1')}\n")
    TICKET.save(tmp_path / "ticket")
    assert (tmp_path / "ticket").read_text() == f"# Kitchen\n{TEXT}\n"
