"""swapmeet on Debian's Python for ARM, under qemu's user mode. It needs neither root nor binfmt."""

import os
import shlex
import shutil
from typing import NamedTuple

from debian import ARM64, ARMHF, PIP, ROOT, run

PYTHON = "usr/bin/emulated-python"


class Processor(NamedTuple):
    qemu: str
    model: str


PROCESSORS = {
    ARM64: Processor("qemu-aarch64-static", "cortex-a53"),  # A Pi 3's.
    ARMHF: Processor("qemu-arm-static", "cortex-a7"),  # A Pi 2's.
}


def launch_in(root):
    """The options with which a `Launcher` starts that system's swapmeet."""
    return {"program": [root / PYTHON, "-P", "-m", "swapmeet.cli"]}


def install_wheel(root, system, wheel):
    """With wheels of all its dependencies, on a system that has no compiler."""
    _install_python(root, system)
    target = "install", "--target", _packages(root, system)
    system.pip(*target, *system.dependencies().values())
    system.pip(*target, "--no-deps", wheel)
    _warm_up(root)


def install_source(root, system, source):
    """For 32-bit ARM, with Debian's builds or our own of the dependencies that have no wheels."""
    from_debian = {"cryptography", "numpy", "psutil"}
    headers = f"libpython{system.python}-dev"
    _install_python(root, system, headers, *(f"python3-{name}" for name in from_debian))
    wanted = {name: each for name, each in system.dependencies().items() if name not in from_debian}
    target = "install", "--no-compile", "--target", _packages(root, system)
    cross = ROOT / "deploy/wheels/cross.sh", system.machine, root
    built = "--no-deps", "--no-cache-dir", "--no-binary=msgspec", wanted.pop("msgspec"), source
    # Or an extension's name would say that it is for this machine's Python.
    run(*cross, *PIP, *target, *built, env=os.environ | {"SETUPTOOLS_EXT_SUFFIX": ".so"})
    system.pip(*target, *wanted.values())
    _warm_up(root)


def _warm_up(root):
    """Python compiles what it imports, which is too slow under qemu for a peer's patience."""
    run(*launch_in(root)["program"], "--help")


def _packages(root, system):
    return root / f"usr/local/lib/python{system.python}/dist-packages"


def _install_python(root, system, *packages):
    """A script stands for it, and is its `sys.executable`, so that it can start itself again."""
    included = ",".join(["python3", "libstdc++6", *packages])
    system.bootstrap(root, "--mode=chrootless", "--variant=extract", f"--include={included}")
    if not (root / "lib").exists():  # The link comes from a package that Python does not need.
        (root / "lib").symlink_to("usr/lib")
    # No package is configured, so nothing links to the libraries that have alternatives.
    libraries = [*root.glob("usr/lib/*/blas"), *root.glob("usr/lib/*/lapack")]
    qemu, model = PROCESSORS[system]
    words = [shutil.which(qemu), "-cpu", model, "-L", root, "-0", root / PYTHON]
    words += ["-E", f"LD_LIBRARY_PATH={':'.join(map(str, libraries))}"] * bool(libraries)
    words += [root / f"usr/bin/python{system.python}"]
    (root / PYTHON).write_text(f'#!/bin/sh\nexec {shlex.join(map(str, words))} "$@"\n')
    (root / PYTHON).chmod(0o755)
