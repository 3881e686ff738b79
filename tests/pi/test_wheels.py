"""`make wheels`, and its wheels on systems that have no compiler."""

import re
import shutil
import sys
import zipfile

import pytest
from debian import NATIVE, PIP, PROJECT, run

pytestmark = pytest.mark.pi

EXTENSIONS = [module["name"] for module in PROJECT["tool"]["setuptools"]["ext-modules"]]
IMPORT_THEM = f"import {', '.join(EXTENSIONS)}"


@pytest.mark.parametrize("machine", ["x86_64", "aarch64"])
def test_a_wheel_has_every_extension_and_auditwheel_finds_it_manylinux(wheels, machine):
    wheel = wheels[machine]
    assert "-cp311-abi3-" in wheel.name
    with zipfile.ZipFile(wheel) as archive:
        compiled = {name for name in archive.namelist() if ".so" in name}
    assert compiled == {f"{name.replace('.', '/')}.abi3.so" for name in EXTENSIONS}
    verdict = " ".join(run(sys.executable, "-m", "auditwheel", "show", wheel).split())
    tag, glibc = re.search(rf'platform tag: "(manylinux_2_(\d+)_{machine})"', verdict).groups()
    assert tag in wheel.name and int(glibc) <= 17


def test_this_machines_wheel_loads_its_extensions(wheels, tmp_path):
    run(*PIP, "install", "--no-deps", "--no-compile", "--target", tmp_path, wheels[NATIVE.machine])
    program = f"{IMPORT_THEM}; print({EXTENSIONS[0]}.__file__)"
    assert run(sys.executable, "-c", program, cwd=tmp_path).startswith(str(tmp_path))


def test_on_arm_the_extensions_load_and_the_kernel_is_neon(pi, swapmeet):
    assert "neon" in swapmeet("--version", **pi).exits(0).stdout
    swapmeet.start([pi["program"][0], "-P", "-c", IMPORT_THEM]).exits(0)


@pytest.mark.soak
def test_an_extension_that_does_not_compile_fails_the_build(build_wheels, swapmeet, tmp_path):
    compiler = tmp_path / "aarch64-linux-gnu-gcc"
    real = shutil.which(compiler.name)
    compiler.write_text(f'#!/bin/sh\ncase "$*" in *_rolling.c*) exit 1;; esac\nexec {real} "$@"\n')
    compiler.chmod(0o755)
    env, path, script = build_wheels
    build = swapmeet.start([env, path.replace("=", f"={tmp_path}:", 1), script, tmp_path / "dist"])
    build.popen.wait(900)
    assert "_rolling did not compile" in build.exits(1).stderr
    assert not (tmp_path / "dist").exists()
