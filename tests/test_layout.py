"""Folders import only downward, and a peer loads nothing heavy."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "cli": {"lab", "peer", "coordinator", "protocol"},
    "lab": {"peer", "coordinator", "protocol"},
    "peer": {"protocol"},
    "coordinator": {"protocol"},
    "protocol": set(),
}


def folders_imported_by(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level > len(package):
            yield (node.module or node.names[0].name).partition(".")[0]


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_go_downward(folder):
    imported = {
        name for path in (ROOT / folder).rglob("*.py") for name in folders_imported_by(path)
    }
    assert imported - {folder} == MAY_IMPORT[folder]


def test_a_peer_imports_no_field_library_solver_or_plotter():
    program = "import sys, swapmeet.cli.peer; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", program], text=True).split())
    assert "swapmeet.peer.runner" in loaded
    assert not loaded & {
        "galois",
        "numba",
        "scipy",
        "highspy",
        "matplotlib",
        "swapmeet.coordinator",
    }
