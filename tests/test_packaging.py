"""What a user installs: wheels built from the tracked files, by way of the sdist."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
NOT_INSTALLED = {"benchmarks", "deploy", "docs", "tests"}

USE_THE_KERNEL = """
import numpy as np
from swapmeet.protocol import coding
print(coding.KERNEL, coding.multiply(np.array([[2]], np.uint8), [bytes([128])])[0, 0])
"""


@pytest.fixture(scope="module", autouse=True)
def quick_compiler():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CFLAGS", "-O0 -g0")
        yield


@pytest.fixture(scope="module")
def tracked(need):
    listing = subprocess.check_output([need("git", "git"), "ls-files", "-z"], cwd=ROOT, text=True)
    return [Path(name) for name in listing.split("\0") if (ROOT / name).is_file()]


@pytest.fixture(scope="module")
def checkout(tracked, tmp_path_factory):
    checkout = tmp_path_factory.mktemp("any-name")
    for path in tracked:
        (checkout / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / path, checkout / path)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Copy"]):
        subprocess.run([*git, *step], cwd=checkout, check=True)
    return checkout


@pytest.fixture(scope="module")
def sdist(checkout):
    return build(checkout, "--sdist")


def build(source, kind, **environment):
    command = [sys.executable, "-m", "build", kind, source]
    subprocess.run(command, env=os.environ | environment, check=True)
    (built,) = (source / "dist").iterdir()
    return built


def build_wheel(sdist, folder, **environment):
    with tarfile.open(sdist) as archive:
        archive.extractall(folder, filter="data")
    (source,) = folder.iterdir()
    return build(source, "--wheel", **environment)


@pytest.fixture(scope="module")
def wheel(sdist, need, tmp_path_factory):
    need("cc", "gcc")
    return build_wheel(sdist, tmp_path_factory.mktemp("wheel"))


def kernel_of(wheel, folder):
    """Use the wheel's kernel with -S, which hides any editable installation."""
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    environment = {"PYTHONPATH": str(Path(np.__file__).parents[1]), "SWAPMEET_KERNEL": ""}
    command = [sys.executable, "-S", "-c", USE_THE_KERNEL]
    output = subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)
    kernel, product = output.split()
    assert int(product) == 0x1D
    return kernel


def test_the_wheel_serves_every_python_from_3_11(wheel):
    assert "-cp311-abi3-" in wheel.name


def test_the_wheel_holds_every_module_and_no_tests(wheel, tracked):
    with zipfile.ZipFile(wheel) as archive:
        packed = {Path(name) for name in archive.namelist() if ".dist-info/" not in name}
    modules = {
        "swapmeet" / path
        for path in tracked
        if path.suffix in (".py", ".pyi") or path.parent == Path("web/static")
        if path.parts[0] not in NOT_INSTALLED
    }
    stubs = [path for path in modules if path.suffix == ".pyi"]
    extensions = {stub.with_suffix(".pyd" if os.name == "nt" else ".abi3.so") for stub in stubs}
    assert packed == modules | extensions | {Path("swapmeet/py.typed")}


def test_the_wheel_runs_a_compiled_kernel(wheel, tmp_path):
    assert kernel_of(wheel, tmp_path) != "numpy"


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_swarm_runs_outside_the_checkout(origin, wheel, checkout, swapmeet, tmp_path):
    """The new environment borrows this one's dependencies, but not its swapmeet."""
    venv.create(tmp_path)
    paths = sysconfig.get_paths("venv", {"base": tmp_path, "platbase": tmp_path})
    Path(paths["purelib"], "borrowed.pth").write_text(str(Path(np.__file__).parents[1]))
    python, command = (Path(paths["scripts"], name) for name in ("python", "swapmeet"))
    source = wheel if origin == "wheel" else f"git+{checkout.as_uri()}"
    install = ["install", "--no-deps", "--ignore-installed", source]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, *install], check=True)

    where = [python, "-c", "import swapmeet; print(swapmeet.__file__)"]
    assert subprocess.check_output(where, cwd=tmp_path, text=True).startswith(paths["purelib"])
    swarm = swapmeet.start([command, "swarm", "--peers", "2", "--size", "100KB"], cwd=tmp_path)
    assert swarm.exits(0).stdout.count(" complete\n") == 2
    assert "fallback" not in swarm.stderr


def test_without_a_compiler_the_build_succeeds_and_runs_on_numpy(sdist, need, tmp_path):
    wheel = build_wheel(sdist, tmp_path / "source", CC=need("false", "coreutils"))
    assert kernel_of(wheel, tmp_path / "installed") == "numpy"
