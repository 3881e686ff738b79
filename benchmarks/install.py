"""The size of the base installation, and which systems have a wheel for each of its dependencies.

Installs from the package index into a temporary environment. Exits 1 on a missed target.
"""

import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from rig.score import Score

ROOT = Path(__file__).parents[1]


def linux(machine: str) -> list[str]:
    """The tags that the glibc of Debian 12 and its Raspberry Pi OS accepts."""
    return [f"manylinux2014_{machine}", *(f"manylinux_2_{n}_{machine}" for n in range(17, 37))]


SYSTEMS = {
    "64-bit ARM Linux": linux("aarch64"),
    "32-bit ARM Linux": linux("armv7l"),
    "macOS on ARM": ["macosx_14_0_arm64"],
    "macOS on Intel": ["macosx_14_0_x86_64"],
    "Windows": ["win_amd64"],
}


def without_wheels(tags: list[str], folder: Path) -> list[str]:
    download = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--dest", folder]
    download += [f"--platform={tag}" for tag in tags]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [
        requirement
        for requirement in project["dependencies"]
        if subprocess.run([*download, requirement], capture_output=True).returncode
    ]


def main() -> int:
    score = Score()
    with tempfile.TemporaryDirectory() as folder:
        venv.create(home := Path(folder, "environment"))
        install = [sys.executable, "-m", "pip", "--python", home, "install", "--quiet", ROOT]
        subprocess.run(install, check=True, capture_output=True)
        size = sum(path.lstat().st_size for path in home.rglob("*") if not path.is_dir())
        score.at_most("MB installed", size / 1e6, 150)
        score.at_most("copies of numba", len(list(home.rglob("numba-*.dist-info"))), 0)
        lacking = {name: without_wheels(tags, Path(folder)) for name, tags in SYSTEMS.items()}
    for name, requirements in lacking.items():
        print(f"  {name} lacks wheels for: {', '.join(requirements) or 'nothing'}")
    score.at_most("dependencies with no aarch64 wheel", len(lacking["64-bit ARM Linux"]), 0)
    return score.exit_status


if __name__ == "__main__":
    sys.exit(main())
