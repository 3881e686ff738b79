"""`send -` and `receive CODE -`, between real pipes."""

import asyncio
import gzip
import io
import os
import pty
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import pytest
import trees
from processes import wait_until
from scenes import MIB, random_bytes

from swapmeet import sharing
from swapmeet.protocol import SwapmeetError

CONTENT = random_bytes(2 * MIB) + bytes(MIB + 1)
SEND = "send", "-", "--broker", "mqtt://127.0.0.1:1"  # For those that never get that far.


@pytest.fixture(autouse=True)
def spool(tmp_path, monkeypatch):
    """Every test must leave it empty."""
    (folder := tmp_path / "spool").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    yield folder
    assert not list(folder.iterdir())


@pytest.fixture
def piped():
    """`piped(content)` gives a pipe's end, from which that can be read."""

    def feed(writing, content):
        with suppress(BrokenPipeError), os.fdopen(writing, "wb") as pipe:
            pipe.write(content)

    def start(content):
        reading, writing = os.pipe()
        os.set_blocking(reading, False)  # As some programs leave one.
        threads.submit(feed, writing, content)
        ends.append(reading)
        return reading

    with ThreadPoolExecutor() as threads:
        ends = []
        yield start
        for end in ends:
            os.close(end)


@pytest.mark.parametrize("options", [[], ["--decompress"]])
def test_a_pipe_reaches_a_pipe_and_a_file(options, offer, receive, piped, tmp_path):
    given = gzip.compress(CONTENT, 1) if options else CONTENT
    sender, command = offer("-", "--peers", 2, *options, stdin=piped(given))
    to_file, to_pipe = receive(command, cwd=tmp_path), receive(command, "-", stdout=PIPE)
    assert to_pipe.popen.communicate()[0] == CONTENT
    assert "the output is complete" in to_pipe.exits(0).stderr
    assert to_file.exits(0) and (tmp_path / "stdin").read_bytes() == CONTENT
    assert "stdin (3.0 MiB) has reached 2 receivers" in sender.exits(0).stdout


@pytest.mark.slow
def test_the_reader_need_not_wait_for_the_exchange_to_close(offer, receive, tmp_path):
    sender, command = offer(trees.plant(tmp_path / "file", CONTENT), "--keep-open")
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    receiver = receive(command, "-", stdout=writing)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        assert pipe.read() == CONTENT and receiver.is_running
    sender.signal(signal.SIGINT)
    receiver.exits(0)


@pytest.mark.parametrize(("peers", "wanted"), [(1, 10), (2, 0)], ids=["midway", "while waiting"])
@pytest.mark.slow
def test_a_reader_that_leaves_ends_the_receiver_quietly(peers, wanted, offer, receive, tmp_path):
    _, command = offer(trees.plant(tmp_path / "file", CONTENT), "--peers", peers)
    receiver = receive(command, "-", "--quiet", stdout=PIPE)
    with receiver.popen.stdout as pipe:
        assert pipe.read(wanted) == CONTENT[:wanted]
    assert receiver.exits(141).stderr == ""


@pytest.mark.slow
def test_a_stop_ends_either_while_its_pipe_is_stuck(offer, receive, swapmeet, spool, tmp_path):
    with (sender := swapmeet(*SEND, stdin=PIPE)).popen.stdin:
        wait_until(lambda: list(spool.glob("*/*/stdin")), "the spool")
        sender.signal(signal.SIGTERM)
        sender.exits(130)
    _, command = offer(trees.plant(tmp_path / "file", CONTENT))
    with (receiver := receive(command, "-", stdout=PIPE)).popen.stdout as pipe:
        pipe.read(1)
        receiver.signal(signal.SIGINT)
        receiver.exits(130)


@pytest.mark.slow
def test_nothing_is_written_of_content_that_is_incomplete_or_has_gone_bad(
    stage, offer, receive, swapmeet, spool, tmp_path
):
    scene = stage(2, pattern="stripes")
    scene.coordinator()
    scene.peer(1)
    ticket = wait_until(lambda: scene.ticket_file.exists() and scene.ticket_file.read_text())
    assert swapmeet("receive", ticket.strip(), "-").exits(3).stdout == ""

    _, command = offer(trees.plant(tmp_path / "sent", CONTENT), "--keep-open")
    with (receiver := receive(command, "-", stdout=PIPE)).popen.stdout as pipe:
        output = pipe.read(1)
        with next(spool.glob("*/*/output")).open("r+b") as spooled:
            os.pwrite(spooled.fileno(), b"rot", MIB)
        assert output + pipe.read() == CONTENT[:MIB]
    assert "has been changed since" in receiver.exits(1).stderr


@pytest.mark.slow
def test_a_killed_runs_spool_is_removed_by_the_next_and_a_live_ones_is_not(swapmeet, spool):
    def start():
        before, sender = set(spool.glob("*/*/stdin")), swapmeet(*SEND, stdin=PIPE)
        return sender, wait_until(lambda: set(spool.glob("*/*/stdin")) - before).pop()

    (killed, left), (live, kept) = start(), start()
    killed.kill()
    assert left.exists()
    last, _ = start()
    assert kept.exists() and not left.parents[1].exists()
    for sender in (live, last):
        sender.signal(signal.SIGTERM)
        sender.exits(130)


@pytest.mark.slow
def test_with_no_room_both_say_where_they_spool(
    offer, receive, swapmeet, mounts, piped, spool, tmp_path
):
    mounts.run(f"mount -t tmpfs -o size=1m tmpfs {spool}")
    _, command = offer(trees.plant(tmp_path / "file", CONTENT))
    for words in (SEND, [*command.split()[1:], "-"]):
        failed = swapmeet(*words, stdin=piped(CONTENT), prefix=mounts.prefix).exits(1)
        assert f"{spool}/swapmeet-spool-" in failed.stderr and "set TMPDIR" in failed.stderr
        assert not failed.stdout and not list(mounts.view(spool).iterdir())


@pytest.mark.slow
def test_what_cannot_be_piped_is_refused(offer, receive, swapmeet, tmp_path):
    _, command = offer(trees.plant(tmp_path / "folder", {"file": b"content"}))
    terminal, line = pty.openpty()
    assert "is a folder" in receive(command, "-").exits(2).stderr
    assert "is a terminal" in receive(command, "-", stdout=line).exits(2).stderr
    assert "is a terminal" in swapmeet(*SEND, stdin=line).exits(2).stderr
    assert "take, as -" in swapmeet("send", "/dev/stdin", stdin=PIPE).exits(2).stderr
    closing = "sh", "-c", 'exec "$@" <&- >&-', "sh"
    for words in (SEND, [*command.split()[1:], "-"]):
        assert "is closed" in swapmeet(*words, prefix=closing).exits(2).stderr
    os.close(terminal), os.close(line)


@pytest.mark.slow
def test_a_sender_says_that_a_compressed_file_can_reuse_nothing(offer, receive, tmp_path):
    packed = trees.plant(tmp_path / "pi.img.gz", gzip.compress(b"content"))
    sender, command = offer(packed)
    assert "can reuse nothing" in sender.stderr and "--decompress" in sender.stderr
    receive(command, tmp_path / "copy").exits(0)
    assert (tmp_path / "copy").read_bytes() == packed.read_bytes()


async def test_a_program_sends_and_receives_streams(mosquitto):
    url = mosquitto().url

    async def transfer(output):
        async with sharing.open_share(io.BytesIO(CONTENT), broker=url) as share:
            sending = asyncio.ensure_future(share.run())
            try:
                return await sharing.receive(share.code, output, sender=share.address)
            finally:
                await sending

    result = await transfer(output := io.BytesIO())
    assert output.getvalue() == CONTENT and result.path is None
    with (
        Path("/dev/full").open("wb", 0) as full,
        pytest.raises(SwapmeetError, match="No space left"),
    ):
        await transfer(full)


@pytest.mark.slow
def test_standard_output_by_its_name_is_appended_to(offer, receive, tmp_path):
    _, command = offer(trees.plant(tmp_path / "file", b"second"))
    with trees.plant(tmp_path / "log", b"first, ").open("ab") as log:
        receive(command, "/dev/stdout", stdout=log).exits(0)
    assert (tmp_path / "log").read_bytes() == b"first, second"
