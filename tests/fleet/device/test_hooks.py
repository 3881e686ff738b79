import os
import signal
from pathlib import Path

import psutil
import pytest
from fleet_simulator import release
from processes import wait_until

from swapmeet.fleet.device.hooks import Hooks
from swapmeet.fleet.limits import MAX_DETAIL_CHARACTERS


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda command, seconds=60: Hooks({"check": command}, seconds, tmp_path).run(
        "check", release(), tmp_path
    )


def is_alive(pid):
    return psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE


async def test_75_means_ask_again(run):
    assert await run("echo >>tries; test $(wc -l <tries) = 2 || exit 75") == ""
    assert await run("echo soon; exit 75", 1) == "--check still said to ask again after 1 s:\nsoon"


async def test_an_overdue_command_is_ended_with_what_it_started(run):
    assert await run("sleep 60 & echo $! >pid; wait", 1) == "--check did not end within 1 s"
    wait_until(lambda: not is_alive(int(Path("pid").read_text())))


async def test_a_server_that_it_starts_holds_nothing_up_and_may_go_on_writing(run):
    assert await run("(while echo hello; do touch alive; sleep 0.01; done) & echo $! >pid") == ""
    try:
        wait_until(Path("alive").exists)
        Path("alive").unlink()
        wait_until(Path("alive").exists)
    finally:
        os.kill(int(Path("pid").read_text()), signal.SIGKILL)


async def test_much_output_takes_little_of_the_disk_and_is_never_cut_under_the_command(run):
    until_small = "until [ $(stat -Lc %b /proc/$$/fd/1) -lt 3000 ]; do sleep 0.05; done"
    text = await run(f"yes | head -c 30M; {until_small}; stat -Lc %s /proc/$$/fd/1; exit 3")
    assert text.endswith(f"y\n{30 << 20}")


async def test_only_the_end_of_much_output_is_kept(run):
    text = await run("yes | head -c 30M; echo the end; exit 3")
    assert text.startswith("--check exited with 3:\n") and text.endswith("y\nthe end")
    assert len(text) <= MAX_DETAIL_CHARACTERS


async def test_it_is_given_no_password_and_no_way_to_speak_for_the_service(run, monkeypatch):
    for name in ("SWAPMEET_PASSWORD", "NOTIFY_SOCKET", "OTHER"):
        monkeypatch.setenv(name, "x")
    assert await run('test "$SWAPMEET_PASSWORD$NOTIFY_SOCKET$OTHER$RELEASE_NUMBER" = x1') == ""


async def test_an_activation_counts_as_begun_only_once_its_shell_has(tmp_path):
    hooks = Hooks({"activate": "true"}, 60, tmp_path)
    hooks.mark_unstarted()
    assert hooks.is_unstarted()
    await hooks.run("activate", release(), tmp_path)
    assert not hooks.is_unstarted()
    (tmp_path / "unstarted").write_text("an earlier boot")
    assert not hooks.is_unstarted()
