import os
import shutil
import sys
from pathlib import Path

import pytest
from debian import ARM64, ARMHF, copy_clone, run
from emulation import PROCESSORS, install_source, install_wheel, launch_in
from filelock import FileLock


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """`made_once(name, make)` gives a folder that `make` has filled, for all of xdist's workers."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared

    def get(name, make):
        folder, done = shared / name, shared / f"{name}.done"
        with FileLock(shared / f"{name}.lock"):
            if not done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                make(folder)
                done.touch()
        return folder

    return get


@pytest.fixture(scope="session")
def build_wheels(need, tmp_path_factory):
    """The command of `make wheels` but for its folder, in a clone that no other build writes to."""
    need("mmdebstrap", "mmdebstrap")
    need("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu")
    path = f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}"
    return ["env", path, copy_clone(tmp_path_factory.mktemp("clone")) / "deploy/wheels/build.sh"]


@pytest.fixture(scope="session")
def wheels(build_wheels, made_once):
    """By machine."""
    folder = made_once("wheels", lambda folder: run(*build_wheels, folder))
    return {
        machine: wheel
        for machine in ("x86_64", "aarch64")
        for wheel in folder.glob(f"*_{machine}.whl")
    }


@pytest.fixture(scope="session")
def emulated(need, made_once, request, tmp_path_factory):
    """`emulated(system)` tells how to launch swapmeet there."""

    def install(root, system):
        if system == ARM64:
            install_wheel(root, system, request.getfixturevalue("wheels")[system.machine])
        else:
            need("arm-linux-gnueabihf-gcc", "gcc-arm-linux-gnueabihf")
            install_source(root, system, copy_clone(tmp_path_factory.mktemp("clone")))

    def launch(system):
        need("mmdebstrap", "mmdebstrap")
        need(PROCESSORS[system].qemu, "qemu-user-static")
        return launch_in(made_once(system.architecture, lambda root: install(root, system)))

    return launch


@pytest.fixture(params=[ARM64, pytest.param(ARMHF, marks=pytest.mark.soak)], ids=["arm64", "armhf"])
def pi(request, emulated):
    return emulated(request.param)
