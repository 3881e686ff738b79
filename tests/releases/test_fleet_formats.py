"""What a hub and a device stored opens whole in every later release. Never change the fixture.

Its keys were made for it alone. Release 1 passed, and release 2 failed on the device.
"""

import shutil
import subprocess
from pathlib import Path

import pytest
from fleet_simulator import HUB_KEY, TRUST
from fleets import RealFleet
from patching import made_by
from processes import free_port

from swapmeet.fleet import Invite
from swapmeet.fleet.wire.link import pack, unpack
from swapmeet.fleet.wire.messages import Answer, Plan
from swapmeet.protocol import Manifest

FIXTURE = Path(__file__).parents[1] / "fixtures/fleet-1"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path, symlinks=True, dirs_exist_ok=True)


def test_an_invite_is_written_as_it_was_read():
    assert f"{Invite.load(FIXTURE / 'hub/invite')}\n" == (FIXTURE / "hub/invite").read_text()


def test_a_message_of_version_1_is_read_and_written_alike():
    answer = Answer(b"run", 7, b"challenge", 2, Plan(name="pi", known_number=3, may_activate=True))
    assert pack(answer, HUB_KEY, TRUST) == (FIXTURE / "message").read_bytes()
    assert unpack((FIXTURE / "message").read_bytes(), TRUST)[0] == answer


def test_a_patch_of_version_1_makes_its_content(tmp_path):
    """It has a copy, zeros, and literals with a prefix."""
    old = (FIXTURE.parent / "patch-1/base").read_bytes()
    (tmp_path / "new").write_bytes(new := old[4096:] + bytes(4096) + old.replace(b"7", b"seven"))
    patch = (FIXTURE.parent / "patch-1/patch").read_bytes()
    made = made_by(patch, FIXTURE.parent / "patch-1/base", len(new))
    assert made.id == Manifest.of_file(tmp_path / "new").id


def test_a_stored_statement_passes_the_manuals_check(need, stored):
    manual = (Path(__file__).parents[2] / "docs/fleet-trust.md").read_text()
    script = manual.split("```console")[1].split("```")[0].replace("/7.", "/1.")
    need("ssh-keygen", "openssh-client")
    script = script.replace("id_ed25519.pub", "../key.pub")
    assert b"Good" in subprocess.check_output(["sh", "-ec", script], cwd=stored / "pi")


@pytest.mark.slow
def test_a_stored_hub_and_device_go_on(swapmeet, stored):
    fleet = RealFleet(swapmeet, stored, "--listen", f"127.0.0.1:{free_port()}")
    device = fleet.follow("pi")
    status = fleet.status()
    assert (status["release"], status["rollout"], len(status["signers"])) == (2, "halted", 2)
    assert [(name, each["state"]) for name, each in status["devices"].items()] == [("pi", "failed")]
    fleet.run("rollback", "--wait").exits(0)
    device.says("release 3 is running")
    assert (fleet.version("pi"), "switching to release 2" in device.stderr) == ("v1", False)
    assert "damaged" not in device.stderr + fleet.hub.stderr


@pytest.mark.parametrize("role", ["hub", "follow"])
def test_a_later_format_is_refused_and_left_alone(role, swapmeet, stored):
    state = stored / ("hub/state.json" if role == "hub" else "pi/.swapmeet/state.json")
    state.write_text(later := '{"format": 2}')
    words = ["hub"] if role == "hub" else ["pi", "--invite-file", "hub/invite"]
    assert "upgrade" in swapmeet("fleet", role, *words, cwd=stored).exits(2).stderr
    assert state.read_text() == later
