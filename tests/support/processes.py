"""Real `swapmeet` processes for tests. Each is ended by its id when its test ends."""

import os
import signal
import socket
import subprocess
import sys
import time

COMMAND = [sys.executable, "-P", "-m", "swapmeet.cli"]
TIMEOUT_SECONDS = 90


def wait_until(condition, what="the condition"):
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Process:
    def __init__(self, command, stem, env=None, **popen):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SWAPMEET_")}
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                env=inherited | (env or {}),
                start_new_session=True,
                **{"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err} | popen,
            )

    @property
    def stdout(self):
        return self._out.read_text(errors="replace")

    @property
    def stderr(self):
        return self._err.read_text(errors="replace")

    @property
    def is_running(self):
        return self.popen.poll() is None

    def says(self, text):
        """Wait for the text on standard error."""
        wait_until(lambda: not self.is_running or text in self.stderr, repr(text))
        assert text in self.stderr
        return self

    def exits(self, status=0):
        assert self.popen.wait(TIMEOUT_SECONDS) == status, self.stderr
        assert "Traceback" not in self.stderr
        return self

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.popen.kill()
        self.popen.wait()


class Launcher:
    """Call it with `swapmeet`'s arguments; `prefix` is a command to run that under."""

    def __init__(self, logs):
        self._logs = logs
        self._processes = []

    def __call__(self, *arguments, prefix=(), program=COMMAND, **options):
        return self.start([*prefix, *program, *arguments], **options)

    def start(self, command, **options):
        process = Process(command, self._logs / str(len(self._processes)), **options)
        self._processes.append(process)
        return process

    def close(self):
        for process in self._processes:
            if process.is_running:  # With whatever it has started, as a shell may.
                os.killpg(process.popen.pid, signal.SIGKILL)
            process.kill()
            print(f"--- {' '.join(process.popen.args)}\n{process.stderr[-3000:]}")


class Mosquitto:
    """Debian's broker on a free loopback port. `settings` are lines of its configuration."""

    def __init__(self, program, launcher, folder, settings, *, started=True):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        lines = ["user root"] * (os.geteuid() == 0) + [f"listener {self.port} 127.0.0.1"]
        lines += ["allow_anonymous true"] * all("allow_anonymous" not in s for s in settings)
        self._config.write_text("\n".join([*lines, "set_tcp_nodelay true", *settings, ""]))
        self._program, self._launcher = program, launcher
        if started:
            self.start()

    def start(self):
        self.process = self._launcher.start([self._program, "-c", self._config])
        wait_until(lambda: is_listening(self.port) or not self.process.is_running, "Mosquitto")
        assert self.process.is_running, self.process.stderr
