"""Each piece of a member has one owner, and a peer loads nothing heavy."""

import ast
import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest

from swapmeet.coordinator.membership.member import Member

ROOT = Path(__file__).parents[1]
PARTS = [
    field.type
    for field in dataclasses.fields(Member)
    if field.type.__module__.startswith("swapmeet.coordinator.membership")
]


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_each_part_of_a_member_is_written_in_its_own_file_alone(part):
    fields, name = {field.name for field in dataclasses.fields(part)}, part.__name__.lower()
    writers, own_file = set(), part.__module__.rpartition(".")[2]
    for path in (ROOT / "coordinator").rglob("*.py"):
        owners = (name, "self") if path.stem == own_file else (name,)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(getattr(node, "ctx", None), ast.Store):
                *_, owner, field = ["", *ast.unparse(node).partition("[")[0].split(".")]
                writers |= {path.stem} if owner in owners and field in fields else set()
    assert writers == {own_file}


def test_a_peer_imports_no_field_library_solver_or_plotter():
    program = "import sys, swapmeet.cli.commands.peer; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", program], text=True).split())
    assert "swapmeet.peer.runner" in loaded
    heavy = {"galois", "numba", "scipy", "highspy", "matplotlib", "swapmeet.coordinator"}
    heavy |= {"numpy.random", "aiohttp", "prometheus_client"}
    assert not loaded & heavy
