"""A fleet of real processes on loopback."""

import shutil
import signal
import subprocess

import pytest
from fleets import make_key, plant_app
from processes import wait_until
from scenes import MIB, random_bytes

slow = pytest.mark.slow


def test_good_releases_arrive_and_a_bad_one_stops_at_the_first_device(start_fleet, tmp_path):
    fleet, log = start_fleet(), tmp_path / "log"
    activate = f'printf "%s %s %s\\n" "$RELEASE_NUMBER" "$RELEASE_LABEL" "$RELEASE_PATH" >>{log}'
    fleet.follow("first", "--activate", activate, "--site", "shed")
    fleet.hub.says("first has joined")
    fleet.join("second")
    label = "$(touch pwned); 1"
    fleet.run("publish", plant_app(tmp_path / "build", "v1"), "--label", label, "--wait").exits(0)
    assert (fleet.version("first"), fleet.version("second")) == ("v1", "v1")

    assert "cannot open the database" in fleet.publish("v2", "--wait", works=False).exits(3).stderr
    wait_until(lambda: len(log.read_text().splitlines()) == 3, "the switch back")
    one, two = (tmp_path / f"first/releases/{number}/build" for number in (1, 2))
    assert log.read_text() == f"1 {label} {one}\n2 v2 {two}\n1 {label} {one}\n"
    assert "switching to release 2" not in fleet.devices["second"].stderr
    status = fleet.status()
    assert (status["format"], status["release"], status["rollout"]) == (1, 2, "halted")
    first, second = status["devices"].values()
    assert (first["release"], first["state"], first["site"]) == (1, "failed", "shed")
    assert (second["release"], second["state"], second["online"]) == (1, "running", True)

    fleet.publish("v3", "--wait").exits(0)
    assert "content of release 1" in fleet.run("rollback", "--wait").exits(0).stdout
    assert (fleet.version("first"), fleet.version("second")) == ("v1", "v1")
    assert "release 4 is done; 2 of 2 online" in fleet.run("status").exits(0).stdout
    releases = tmp_path / "second/releases"
    wait_until(lambda: sorted(p.name for p in releases.iterdir() if p.is_dir()) == ["3", "4"])
    assert not list(tmp_path.glob("*/releases/*/*.*"))
    for process in (*fleet.devices.values(), fleet.hub):
        process.signal(signal.SIGTERM)
        process.exits(0)


@slow
def test_a_file_is_a_release_too_and_a_newcomer_gets_it_from_its_neighbour(start_fleet, tmp_path):
    fleet, image = start_fleet(), tmp_path / "disk.img"
    image.write_bytes(content := random_bytes(2 * MIB))
    image.chmod(0o700)
    fleet.follow("first", check=None)
    fleet.hub.says("first has joined")
    fleet.run("publish", image, "--wait").exits(0)
    fleet.follow("late", check=None).says("release 1 is running")
    assert (tmp_path / "late/current").read_bytes() == content
    assert (tmp_path / "late/current").stat().st_mode & 0o777 == 0o700
    cost = wait_until(lambda: (r := fleet.status()["releases"][0])["devices"] == 2 and r)
    assert cost["hub_bytes"] < 1.1 * len(content) < 2 * len(content) < cost["sent_bytes"]
    assert cost["copies_bytes"] == 2 * len(content)


@slow
def test_what_a_device_has_is_reused(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    (plant_app(tmp_path / "build", "v0") / "data").write_bytes(random_bytes(4 * MIB))
    for version in ("v1", "v2"):
        fleet.publish(version, "--wait").exits(0)
    cost = wait_until(lambda: (r := fleet.status()["releases"][0])["devices"] and r)
    assert cost["sent_bytes"] < 0.1 * MIB


@slow
def test_a_killed_hub_loses_nothing_and_a_restored_one_goes_on(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.publish("v1").exits(0)
    invite = fleet.invite.read_text()
    fleet.hub.kill()
    shutil.copytree(tmp_path / "hub", tmp_path / "backup")
    fleet.follow("pi").says("still trying")
    fleet.start_hub()
    fleet.reaches("v1", "pi")
    fleet.publish("v2", "--wait").exits(0)
    wait_until(
        lambda: (
            "receipt" in (tmp_path / "pi/.swapmeet/state.json").read_text().split('"receipt":')[1]
        )
    )

    fleet.hub.kill()
    shutil.rmtree(tmp_path / "hub")
    (tmp_path / "backup").rename(tmp_path / "hub")
    fleet.start_hub()
    fleet.hub.says("getting release 2 back from pi")
    fleet.follow("new")
    fleet.reaches("v2", "pi", "new")
    assert "release 3 is published" in fleet.publish("v3", "--wait").exits(0).stdout
    assert fleet.invite.read_text() == invite


@slow
def test_a_hub_whose_copy_has_rotted_gets_it_back(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    fleet.publish("v1", "--wait").exits(0)
    fleet.devices["pi"].kill()
    plant_app(tmp_path / "hub/releases/1/build", "v7")
    fleet.follow("new")
    fleet.hub.says("an exchange of release 1 has failed")
    fleet.follow("pi")
    fleet.reaches("v1", "new")


@slow
def test_an_activation_may_kill_its_device_and_is_not_run_again(start_fleet, tmp_path):
    fleet, log = start_fleet(), tmp_path / "log"
    options = "--activate", f"echo activate >>{log}; kill -9 $PPID"
    device = fleet.follow("pi", *options, check=f"echo check >>{log}")
    fleet.hub.says("pi has joined")
    publisher = fleet.publish("v1", "--wait")
    device.exits(-signal.SIGKILL)
    fleet.follow("pi", *options, check=f"echo check >>{log}")
    publisher.exits(0)
    assert log.read_text().split() == ["activate", "check"]


@slow
def test_a_release_that_was_changed_while_it_waited_is_fetched_again(start_fleet, tmp_path):
    fleet, gate = start_fleet(), tmp_path / "gate"
    fleet.follow("first", check=f"test -e {gate} || exit 75")
    fleet.hub.says("first has joined")
    fleet.join("second")
    publisher = fleet.publish("v1", "--wait")
    wait_until((tmp_path / "second/releases/1.manifest").exists)
    plant_app(tmp_path / "second/releases/1/build", "v6")
    gate.touch()
    publisher.exits(0)
    assert fleet.version("second") == "v1"


@slow
def test_a_release_or_a_link_that_is_deleted_comes_back(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    fleet.publish("v1", "--wait").exits(0)
    shutil.rmtree(tmp_path / "pi/releases/1/build")
    wait_until(lambda: fleet.status() and fleet.devices["pi"].stderr.count("1 is running") == 2)
    (tmp_path / "pi/current").unlink()
    wait_until(lambda: fleet.status() and fleet.version("pi") == "v1")


@slow
def test_a_hub_with_a_full_disk_pauses_and_says_what_it_has_done(start_fleet, mounts, tmp_path):
    (tmp_path / "hub").mkdir()
    mounts.run(f"mount -t tmpfs -o size=1m tmpfs {tmp_path}/hub")
    fleet = start_fleet(prefix=mounts.prefix)
    fleet.join("pi")
    fleet.publish("v1", "--wait").exits(0)
    mounts.run(f"cat /dev/zero >{tmp_path}/hub/fill 2>/dev/null; true")
    told = fleet.run("halt").exits(1).stderr
    assert "nothing was changed" in fleet.run("resume").exits(1).stderr
    assert "No space left" in fleet.status()["note"] and fleet.status()["online"] == 1
    mounts.run(f"rm {tmp_path}/hub/fill")
    status = wait_until(lambda: "paused" not in (now := fleet.status())["note"] and now)
    assert (status["rollout"] == "halted") == ("will take effect" in told)


@slow
def test_a_device_that_fetches_again_after_a_resume_is_counted_once(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.follow("pi", check=f"test -e {tmp_path}/mended")
    fleet.hub.says("pi has joined")

    def cost():
        return fleet.status()["releases"][0]

    fleet.publish("v1", "--wait").exits(3)
    first = wait_until(lambda: (now := cost())["devices"] and now)
    (tmp_path / "mended").touch()
    fleet.run("resume", "--wait").exits(0)
    second = wait_until(lambda: (now := cost())["sent_bytes"] > first["sent_bytes"] and now)
    assert (second["devices"], second["copies_bytes"]) == (1, first["copies_bytes"])


@slow
@pytest.mark.parametrize("deleted", ["pi", "pi/.swapmeet"])
def test_a_device_whose_folder_is_deleted_goes_on_as_itself(deleted, start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    fleet.publish("v1", "--wait").exits(0)
    (tmp_path / deleted).rename(tmp_path / "trash")
    fleet.publish("v2", "--wait").exits(0)
    assert fleet.version("pi") == "v2"
    assert "already following" in fleet.run("follow", tmp_path / "pi").exits(1).stderr
    fleet.devices["pi"].kill()
    fleet.follow("pi").says("following")
    fleet.publish("v3", "--wait").exits(0)
    fleet.reaches("v3", "pi")
    assert list(fleet.status()["devices"]) == ["pi"]


@slow
def test_a_wait_outlasts_an_outage_of_every_device_and_names_a_lost_hub(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    (device := fleet.devices["pi"]).signal(signal.SIGSTOP)
    waiting = fleet.publish("v1", "--wait", works=False)
    fleet.hub.says("pi is offline")
    assert fleet.status()["online"] == 0 and waiting.is_running
    device.signal(signal.SIGCONT)
    waiting.exits(3)

    waiting = fleet.publish("v2", "--wait", "--soak", "10m", "--patience", 5)
    wait_until(lambda: "published" in waiting.stdout)
    fleet.hub.kill()
    assert "the hub has release 2, but" in waiting.exits(1).stderr


@slow
def test_a_copied_card_becomes_a_device_of_its_own(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    fleet.publish("v1", "--wait").exits(0)
    shutil.copytree(tmp_path / "pi", tmp_path / "clone", symlinks=True)
    fleet.follow("clone")
    wait_until(lambda: sum(each["online"] for each in fleet.status()["devices"].values()) == 2)
    fleet.publish("v2", "--wait").exits(0)
    assert (fleet.version("pi"), fleet.version("clone")) == ("v2", "v2")


@slow
def test_signers_are_added_and_removed_and_a_rollout_is_halted_and_resumed(start_fleet, tmp_path):
    fleet, new = start_fleet(), make_key(tmp_path / "new", "a passphrase")
    fleet.join("first", "second")
    unlocked = {"key": new, "env": {"SWAPMEET_PASSPHRASE": "a passphrase"}}
    assert "has a passphrase" in fleet.publish("v1", key=new).exits(2).stderr
    assert "not one of this fleet's signers" in fleet.publish("v1", **unlocked).exits(2).stderr
    assert "no signer" in fleet.run("trust", "--remove", f"{fleet.key}.pub").exits(2).stderr
    fleet.run("trust", "--add", f"{new}.pub", "--remove", f"{fleet.key}.pub").exits(0)
    fleet.publish("v1").exits(2)
    waiting = fleet.publish("v1", "--soak", "2s", "--stages", "1", "--wait", **unlocked)
    fleet.devices["second"].signal(signal.SIGSTOP)
    wait_until(lambda: "published" in waiting.stdout)
    fleet.run("halt", **unlocked).exits(0)
    waiting.exits(3)
    fleet.devices["second"].signal(signal.SIGCONT)
    fleet.run("resume", "--wait", **unlocked).exits(0)
    fleet.reaches("v1", "first", "second")


@slow
def test_of_two_publishers_at_once_each_gets_a_number_of_its_own_or_a_refusal(
    start_fleet, tmp_path
):
    fleet, builds = start_fleet(), [plant_app(tmp_path / name, name) for name in "ab"]
    for seed, build in enumerate(builds):
        (build / "data").write_bytes(random_bytes(8 * MIB + seed))
    publishers = [fleet.run("publish", build, "--label", build.name) for build in builds]
    told = {}
    for build, publisher in zip(builds, publishers, strict=True):
        if publisher.popen.wait(90):
            assert "someone else is publishing release 1" in publisher.exits(1).stderr
        else:
            told[int(publisher.stdout.split()[1])] = build.name
    assert told and told == {each["number"]: each["label"] for each in fleet.status()["releases"]}


@slow
def test_a_sites_broker_with_a_login_a_prefix_and_fixed_ids(start_fleet, mosquitto, need, tmp_path):
    passwords, acl = tmp_path / "passwords", tmp_path / "acl"
    subprocess.run(
        [need("mosquitto_passwd", "mosquitto"), "-c", "-b", passwords, "u", "p"], check=True
    )
    acl.write_text("user u\ntopic readwrite site/7/swapmeet/#\n")
    limits = "max_packet_size 20000", "max_connections 4", "allow_anonymous false"
    broker = mosquitto(f"password_file {passwords}", f"acl_file {acl}", *limits)
    options = "--topic-prefix", "site/7", "--client-id", "hub", "--max-message", "16000"
    fleet = start_fleet(
        "--broker", broker.url, *options, shared=("--username", "u", "--password", "p")
    )
    fleet.follow("pi", "--client-id", "pi")
    fleet.hub.says("pi has joined")
    (plant_app(tmp_path / "build", "v0") / "data").write_bytes(random_bytes(MIB))
    fleet.publish("v1", "--wait", "--client-id", "laptop").exits(0)
    broker.process.kill()
    broker.start()
    fleet.publish("v2", "--wait", "--client-id", "laptop").exits(0)
    fleet.reaches("v2", "pi")


def test_mistakes_get_a_clear_outcome_and_lose_nothing(start_fleet, swapmeet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    (theirs := tmp_path / "site/releases/20240101").mkdir(parents=True)
    (damaged := tmp_path / "damaged").write_text(fleet.invite.read_text()[:-9])
    cases = [
        (fleet.run("follow", tmp_path / "pi"), 1, "already following"),
        (swapmeet("fleet", "hub", tmp_path / "hub"), 1, "already running"),
        (swapmeet("fleet", "hub", tmp_path / "new"), 2, "--signer"),
        (swapmeet("fleet", "status", "--invite-file", damaged), 2, "damaged or cut short"),
        (fleet.run("follow", tmp_path / "site"), 2, "releases is in the way"),
        (fleet.run("rollback"), 2, "nothing has been published"),
        (fleet.publish("a\x1b[2J"), 2, "printable"),
    ]
    for process, status, cause in cases:
        assert cause in process.exits(status).stderr
    assert theirs.is_dir() and not (tmp_path / "new").exists()
    assert fleet.invite.stat().st_mode & 0o077 == 0


@slow
def test_a_commands_output_and_a_devices_name_stay_text(start_fleet):
    fleet = start_fleet()
    fleet.follow("[red]pi", check=r"printf 'a\033[2Jb\nrelease 9 is done\377'; exit 1")
    fleet.hub.says("pi has joined")
    for text in (
        fleet.publish("v1", "--wait").exits(3).stderr,
        fleet.run("status").exits(0).stdout,
    ):
        assert "[red]pi" in text and "\x1b" not in text
        assert "  | a\\x1b[2Jb\n  | release 9 is done" in text
