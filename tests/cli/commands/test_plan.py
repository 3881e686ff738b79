import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from swapmeet.cli.commands.plan import command
from swapmeet.protocol.errors import InputError

ROOT = Path(__file__).parents[3]
EXAMPLE = json.loads((ROOT / "docs/examples/paper.json").read_text())


@pytest.fixture
def saved(tmp_path):
    def save(**changes):
        (tmp_path / "problem.json").write_text(json.dumps(EXAMPLE | changes))
        return str(tmp_path / "problem.json")

    return save


def run(*arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False)


@pytest.mark.parametrize("algorithm", ["auto", "exact", "subgradient", "randomized"])
def test_prints_the_plan_as_json(algorithm, saved):
    assert json.loads(run(saved(), "--json", "--algorithm", algorithm).stdout) == {
        "feasible": True,
        "total": 5,
        "cost": pytest.approx(2.772588722),
        "rates": {"user1": 1, "user2": 2, "user3": 2},
    }


def test_the_test_vectors_are_problem_files(tmp_path):
    cases = json.loads((ROOT / "tests/fixtures/plans.json").read_text())
    cases = [case for case in cases if case["problem"].get("field", 256) == 256]
    assert cases
    for case in cases:
        (tmp_path / "p.json").write_text(json.dumps(case["problem"]))
        done = CliRunner().invoke(command, [str(tmp_path / "p.json"), "--json", "--code"])
        printed, expected = json.loads(done.stdout), case["expect"]
        assert printed["feasible"] == expected["feasible"], case["name"]
        if printed["feasible"]:
            assert printed["cost"] == pytest.approx(expected["cost"]), case["name"]
            assert len(printed["transmissions"]) == printed["total"], case["name"]


def test_code_adds_transmissions_over_all_packets(saved):
    sent = json.loads(run(saved(), "--json", "--code").stdout)["transmissions"]
    assert [one["sender"] for one in sent] == ["user1", "user2", "user2", "user3", "user3"]
    assert {len(one["coefficients"]) for one in sent} == {6}
    complete = saved(peers=[{"name": "a", "has": list(range(6))}])
    assert json.loads(run(complete, "--json", "--code").stdout)["transmissions"] == []


def test_an_infeasible_problem_prints_its_reason_and_exits_3(saved):
    program = [sys.executable, "-c", "from swapmeet.cli import main; main()"]
    done = subprocess.run(
        [*program, "plan", saved(budget=4), "--json"], capture_output=True, text=True, check=False
    )
    reason = "the budget of 4 is 1 packet too small: the shortest plan sends 5"
    assert done.returncode == 3
    assert json.loads(done.stdout) == {"feasible": False, "reason": reason}
    assert reason in done.stderr


def test_a_field_too_small_for_a_code_is_refused_before_planning(saved):
    with pytest.raises(InputError, match="needs a field of more than 3"):
        run(saved(field=3, budget=4), "--code")


def test_notes_weights_that_the_objective_ignores(saved):
    peers = [peer | {"weight": 2} for peer in EXAMPLE["peers"]]
    assert "only if the objective" in run(saved(peers=peers)).stderr
    assert run(saved(peers=peers, objective="cost")).stderr == ""


def test_names_are_printed_as_text(saved):
    peers = [{"name": "[red]a[/red]", "has": [0]}, {"name": "{b}"}]
    assert run(saved(packets=1, peers=peers)).stdout.endswith("1  [red]a[/red]\n    0  {b}\n")


def test_the_example_in_the_help_runs(tmp_path):
    (tmp_path / "p.json").write_text(re.search(r"(?s)\{.*\}", run("--help").stdout)[0])
    assert run(str(tmp_path / "p.json"), "--code").stdout.startswith("packets to send: 2\n")
