"""Running a command's coroutine."""

import sys


def test_a_thread_that_cannot_start_is_explained(swapmeet, tmp_path):
    (tmp_path / "file").write_bytes(b"content")
    program = "import threading; threading.stack_size(1 << 60); import swapmeet.cli as c; c.main()"
    words = "send", tmp_path / "file", "--broker", "mqtt://127.0.0.1:1"
    failed = swapmeet.start([sys.executable, "-P", "-c", program, *words]).exits(1)
    assert "cannot start a thread; raise the limit on processes" in failed.stderr
