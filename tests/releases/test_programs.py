"""What was written against the release keeps working: flags, names and the manual's programs."""

import doctest
import json
import sys
from pathlib import Path

import pytest
import surface
from scenes import KIB, random_bytes

RELEASED = Path(__file__).parents[1] / "fixtures/4dd7656"
SURFACE = json.loads((RELEASED / "surface.json").read_text())


def test_every_flag_means_what_it_did():
    ours = surface.flags()
    for flag, was in SURFACE.items():
        if " " in flag:
            assert ours[flag] | {"required": was["required"]} == was, flag
            assert ours[flag]["required"] <= was["required"], flag
    old_commands = {flag.split()[0] for flag in SURFACE}
    added = [flag for flag in ours if flag not in SURFACE and flag.split()[0] in old_commands]
    assert not [flag for flag in added if ours[flag]["required"]]


def test_every_public_name_takes_what_it_took():
    ours = surface.names()
    for name, was in SURFACE.items():
        if " " not in name:
            positional = [each for each in was if each.startswith("POSITIONAL")]
            assert ours[name][: len(positional)] == positional, name
            assert set(was) <= set(ours[name]), name
            assert all("=" in added for added in set(ours[name]) - set(was)), name


@pytest.mark.parametrize("number", [0, 1])
def test_the_programs_of_its_python_page_finish_a_file(number, swapmeet, tmp_path):
    (tmp_path / "disk.img").write_bytes(random_bytes(100 * KIB))
    program = (RELEASED / f"program-{number}.txt").read_text()
    complete, ratio = (
        swapmeet.start([sys.executable, "-c", program], cwd=tmp_path).exits(0).stdout.split()
    )
    assert (complete, float(ratio)) == ("True", pytest.approx(1, abs=0.1))


def test_the_examples_of_its_planning_page_print_the_same():
    failed, attempted = doctest.testfile(str(RELEASED / "planning.txt"), module_relative=False)
    assert attempted and not failed
