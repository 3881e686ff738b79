"""A fleet's units under a real systemd, and `make fleet`."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from fleets import make_key, plant_app
from hosts import Host
from processes import wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
UNITS = ["swapmeet-hub.service", "swapmeet.service"]
BIN = Path(sys.executable).parent
pytestmark = pytest.mark.slow


def install(folder):
    """As they are shipped, but for their paths. A user's manager cannot confine them."""
    places = {"/opt/swapmeet/bin": BIN, "/etc/swapmeet": folder, "/opt/app": folder / "app"}
    for name in (*UNITS, "hub.env", "device.env"):
        text = (DEPLOY / "systemd" / name).read_text().replace("#SWAPMEET", "SWAPMEET")
        for usual, here in places.items():
            text = text.replace(usual, str(here))
        (folder / name).write_text(
            text.replace("systemctl restart app", f"touch {folder}/activated")
        )
    for name in UNITS:
        (drop_ins := folder / f"{name}.d").mkdir()
        (drop_ins / "test.conf").write_text(
            f"[Unit]\nDefaultDependencies=no\n[Service]\nWorkingDirectory={folder}\nWatchdogSec=20\n"
        )
    (folder / "default.target").write_text("[Unit]\n")
    (folder / "invite").symlink_to("hub/invite")


def test_the_units_run_a_rollout_and_feed_their_watchdogs(need, swapmeet, tmp_path):
    need("systemctl", "systemd")
    need("ssh-keygen", "openssh-client")
    if os.geteuid():
        pytest.skip("needs root")
    install(tmp_path)
    key = make_key(tmp_path / "signer")
    host = Host(swapmeet, kinds=["--net", "--mount", "--cgroup"])
    host.run(
        "mount -t tmpfs tmpfs /run",
        "mount -t tmpfs tmpfs /sys/fs/cgroup",
        "mkdir -p /run/systemd/system /run/manager /sys/fs/cgroup/systemd",
        "mount -t cgroup -o none,name=systemd cgroup /sys/fs/cgroup/systemd",
    )
    variables = ["env", "XDG_RUNTIME_DIR=/run/manager", f"SYSTEMD_UNIT_PATH={tmp_path}"]
    contained = ["unshare", "--pid", "--kill-child", "--mount-proc", "sh", "-c"]
    manager = swapmeet.start(
        [*host.prefix, *variables, *contained, "/lib/systemd/systemd --user; :"]
    )
    wait_until(host.view("/run/manager/systemd/private").exists, "systemd")
    shell = wait_until(
        Path(f"/proc/{manager.popen.pid}/task/{manager.popen.pid}/children").read_text
    )

    def systemctl(*words):
        inside = [
            "nsenter",
            "--all",
            f"--target={shell.strip()}",
            *variables,
            "systemctl",
            "--user",
        ]
        return subprocess.check_output([*inside, *words], text=True, timeout=90).split()

    def shown(name):
        return systemctl("show", "--value", "--property", name, *UNITS)

    for unit in UNITS:
        systemctl("start", unit)  # It returns only once the service has said that it is ready.
    fed_at = shown("WatchdogTimestampMonotonic")
    access = "--invite-file", tmp_path / "invite", "--key", key
    build = plant_app(tmp_path / "build", "v1")
    swapmeet("fleet", "publish", build, *access, prefix=host.prefix).exits(0)
    wait_until((tmp_path / "activated").exists, "the activation")
    wait_until(lambda: not {*fed_at} & {*shown("WatchdogTimestampMonotonic")}, "the watchdogs")
    systemctl("stop", *UNITS)
    assert shown("Result") == ["success"] * 2
    assert (tmp_path / "app/current/app").read_bytes() == (build / "app").read_bytes()


def test_the_demonstration_refuses_its_bad_release(need, swapmeet):
    need("ssh-keygen", "openssh-client")
    settings = {"PATH": f"{BIN}:{os.environ['PATH']}", "DEVICES": "2"}
    shown = swapmeet.start([DEPLOY / "fleet-demo.sh"], env=settings).exits(0).stdout
    assert "release 1 is done; 2 of 2" in shown and "release 2 is halted; 0 of 2" in shown
