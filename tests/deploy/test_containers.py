"""`make containers` with Podman, cut off from every network, on a base made by mmdebstrap."""

import json
import os
import re
import shlex
import signal
import subprocess

import pytest
from debian import NATIVE, ROOT, run
from processes import TIMEOUT_SECONDS
from scenes import MIB, random_bytes

from swapmeet.protocol.wire.address import Address
from swapmeet.protocol.wire.ticket import issue

pytestmark = pytest.mark.containers

DOCKERFILE = ROOT / "deploy/containers/Dockerfile"
BASE = "localhost/debian-with-downloads"
CONTAINERS_CONF = """
[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "{folder}/tmp"
[network]
network_backend = "netavark"
network_config_dir = "{folder}/networks"
"""
STORAGE_CONF = """
[storage]
driver = "{driver}"
graphroot = "{folder}/graph"
runroot = "{folder}/run"
"""


def make_base(root):
    """A minimal Debian that can install what the Dockerfile asks for."""
    lines = re.findall(r"recommends ([\w -]+)", DOCKERFILE.read_text())
    NATIVE.bootstrap_offline(root, [], " ".join(lines).split(), prefix=["unshare", "--mount"])


def allows_overlays(folder):
    script = "mkdir a b c; mount -t overlay -o lowerdir=a,upperdir=b,workdir=c overlay a"
    probe = subprocess.run(["unshare", "--mount", "sh", "-c", script], cwd=folder)
    return probe.returncode == 0


class Engine:
    """Podman with storage of its own. Each command runs in new network and mount namespaces."""

    def __init__(self, folder):
        self.environment = os.environ | {"BASE": BASE, "BUILDAH_ISOLATION": "chroot"}
        driver = "overlay" if allows_overlays(folder) else "vfs"  # vfs copies every layer whole.
        for name, text in (("CONF", CONTAINERS_CONF), ("STORAGE_CONF", STORAGE_CONF)):
            (folder / name).write_text(text.format(folder=folder, driver=driver))
            self.environment[f"CONTAINERS_{name}"] = str(folder / name)

    def isolated(self, *words):
        script = f"mount -t tmpfs tmpfs /run && ip link set lo up && exec {shlex.join(words)}"
        return ["unshare", "--net", "--mount", "sh", "-c", script]

    def podman(self, *words):
        return run(*self.isolated("podman", *map(str, words)), env=self.environment)

    def leftovers(self):
        lists = (("ps", "--all"), ("volume", "ls"), ("network", "ls", "--filter", "name=swapmeet"))
        return "".join(self.podman(*words, "--quiet") for words in lists).split()


@pytest.fixture(scope="module")
def engine(need, tmp_path_factory):
    if os.geteuid():
        pytest.skip("needs root, for mmdebstrap")
    for command in ("podman", "podman-compose", "runc", "iptables", "mmdebstrap"):
        need(command, command)
    need("apt-ftparchive", "apt-utils")
    folder = tmp_path_factory.mktemp("engine")
    engine = Engine(folder)
    make_base(folder / "root")
    run("tar", "--create", "--file", folder / "base.tar", "--directory", folder / "root", ".")
    engine.podman("import", folder / "base.tar", BASE)
    for target, tag in (("broker", "swapmeet-broker"), ("swapmeet", "swapmeet")):
        names = (f"--build-arg=BASE={BASE}", f"--target={target}", f"--tag=localhost/{tag}")
        engine.podman("build", *names, f"--file={DOCKERFILE}", ROOT)
    yield engine
    run("rm", "-rf", "--one-file-system", folder)


@pytest.fixture
def make(engine, swapmeet, tmp_path):
    def start(*settings):
        words = ("make", "-C", str(ROOT), "containers", f"REPORT={tmp_path}/report", *settings)
        return swapmeet.start(engine.isolated(*words), env=engine.environment)

    yield start
    assert engine.leftovers() == []


def test_eight_peers_finish_a_file_with_an_awkward_name(engine, make, tmp_path):
    file = tmp_path / "it's $(touch x) `y`.bin"
    file.write_bytes(random_bytes(8 * MIB + 1))
    process = make("PEERS=8", f"FILE={file}")
    process.popen.wait(900)
    assert "all 8 copies are the file" in process.exits(0).stdout
    report = json.loads((tmp_path / "report").read_text())
    assert (report["size"], len(report["peers"]), report["complete"]) == (8 * MIB + 1, 8, True)
    assert 0 < report["bound_packets"] <= report["sent_packets"]

    inside = ("run", "--rm", "--network=none", "localhost/swapmeet", "sh", "-c")
    assert engine.podman(*inside, "id -u; command -v cc pip; true").split() == ["10001"]
    assert "numpy" not in engine.podman(*inside, "swapmeet --version")


def test_a_fleet_takes_a_good_release_and_refuses_a_bad_one(make):
    assert "all 3 devices took the good release" in make("PEERS=3", "FLEET=true").exits(0).stdout


def test_a_failure_is_passed_on(make):
    process = make("PEERS=2", "PATTERN=nonsense")
    process.popen.wait(900)
    assert "nonsense" in process.exits(2).stderr
    assert "the coordinator failed" in process.stderr


def test_the_check_finds_a_wrong_copy(engine):
    script = "mkdir -p copies/peer1; echo a >file; echo b >copies/peer1/file; : >summary; "
    inside = ("run", "--rm", "--network=none", "localhost/swapmeet", "sh", "-c")
    assert engine.podman(*inside, script + "play check; echo $?").split() == ["1"]


def test_ctrl_c_removes_the_containers(make):
    process = make("PEERS=3").says("On each device")
    os.killpg(process.popen.pid, signal.SIGINT)
    assert process.popen.wait(TIMEOUT_SECONDS) != 0


TICKET = issue(Address("127.0.0.1", 1883))
LOGIN = "export SWAPMEET_USERNAME=pi SWAPMEET_PASSWORD=secret"
COPY = "mkdir -p copies/peer1; : >copies/peer1/file"
SLOW_SWAPMEET = "echo 'sleep 600' >swapmeet; chmod +x swapmeet; PATH=$PWD:$PATH"
# Each has its image, what prepares for it, what it says when under way, and its status on SIGTERM.
STAGES = {
    "broker": ("swapmeet-broker", LOGIN, "running", 0),
    "coordinator copying": ("swapmeet", SLOW_SWAPMEET, "writing the copies", 143),
    "coordinator": ("swapmeet", "echo a >file; export SWAPMEET_PEERS=2", "On each device", 130),
    "peer waiting": ("swapmeet", ":", "waiting for the coordinator", 143),
    "peer": ("swapmeet", f"{COPY}; echo '{TICKET}' >ticket", "trying for up to", 130),
    "check": ("swapmeet", f"{COPY}; mkfifo file; seq 2 >summary; exec >&2", "2\n", 143),
}


@pytest.fixture
def container(engine, swapmeet):
    """Podman passes its own signals on to the container's first process."""

    def start(*words):
        command = engine.isolated("podman", "run", "--rm", "--network=none", *words)
        return swapmeet.start(command, env=engine.environment)

    return start


@pytest.mark.parametrize("stage", STAGES)
def test_every_role_heeds_sigterm_even_without_an_init(container, stage):
    image, preparation, words, status = STAGES[stage]
    script = f"{preparation}; exec play {stage.split()[0]}"
    process = container("--entrypoint=sh", f"localhost/{image}", "-c", script).says(words)
    process.signal(signal.SIGTERM)
    process.exits(status)


@pytest.mark.parametrize("image", ["swapmeet", "swapmeet-broker"])
def test_sigterm_ends_a_program_that_has_no_handler_yet(container, image):
    process = container(f"localhost/{image}", "sh", "-c", "echo started >&2; exec sleep 600")
    process.says("started").signal(signal.SIGTERM)
    process.exits(143)
