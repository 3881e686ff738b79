"""Debian systems in folders, and the packages that they are to install without a network."""

import platform
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PIP = [sys.executable, "-m", "pip"]


def run(*words, **options):
    result = subprocess.run(words, capture_output=True, text=True, timeout=1800, **options)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    return result.stdout


def copy_clone(folder):
    """The tracked files, as they are now."""
    for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


class System(NamedTuple):
    architecture: str
    machine: str
    """The kernel's and Python's name for that architecture."""
    suite: str = "bookworm"
    python: str = "3.11"

    def bootstrap(self, root, *options, prefix=()):
        options = f"--architectures={self.architecture}", *options
        run(*prefix, ROOT / "deploy/wheels/bootstrap.sh", self.suite, root, *options)

    def dependencies(self):
        """swapmeet's, by name. pip would judge their markers by the machine that it runs on."""
        facts = {"platform_machine": self.machine, "python_version": self.python}
        return {
            each.name: f"{each.name}{each.specifier}"
            for each in map(Requirement, PROJECT["project"]["dependencies"])
            if not each.marker or each.marker.evaluate(facts)
        }

    def pip(self, *words):
        """This machine's pip, which takes only wheels that Debian 12's glibc can load there."""
        tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 37))]
        platforms = [f"--platform={tag}_{self.machine}" for tag in tags]
        run(*PIP, *words, "--only-binary=:all:", f"--python-version={self.python}", *platforms)

    def bootstrap_offline(self, root, installed, available, prefix=()):
        """In /downloads, its apt finds what is `available`, and its pip what swapmeet needs."""
        (downloads := root.with_name("downloads")).mkdir()
        fetch = ["apt-get", "install", "--yes", "--download-only", *available]
        fetch += ["-o", f"Dir::Cache::Archives={downloads}", "-o", "APT::Sandbox::User=root"]
        hook = f"--customize-hook=APT_CONFIG=$MMDEBSTRAP_APT_CONFIG {shlex.join(fetch)}"
        included = [f"--include={package}" for package in installed]
        self.bootstrap(root, "--variant=apt", *included, hook, prefix=prefix)
        for package in downloads.glob("*%3a*.deb"):  # apt would take that for a colon.
            package.rename(downloads / package.name.replace("%3a", "."))
        (downloads / "Packages").write_text(run("apt-ftparchive", "packages", ".", cwd=downloads))
        wheels = *self.dependencies().values(), *PROJECT["build-system"]["requires"]
        self.pip("download", "--dest", downloads, *wheels)
        downloads.rename(root / "downloads")
        (root / "etc/apt/sources.list").write_text("deb [trusted=yes] file:/downloads ./\n")
        (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /downloads\n")


AMD64, ARM64 = System("amd64", "x86_64"), System("arm64", "aarch64")
NATIVE = ARM64 if platform.machine() == ARM64.machine else AMD64
# PyPI has no NumPy for it, and Debian 12's is too old.
ARMHF = System("armhf", "armv7l", "trixie", "3.13")
