"""`swapmeet plan`: the paper's planners, offline."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

import click

from ...coordinator.planning import InfeasibleError, Plan, Problem, Transmission, build_code, plan
from ...coordinator.planning.planner import Algorithm, check_codable
from ..arguments.options import PATH
from ..arguments.problem_file import read_problem


@click.command("plan")
@click.argument("path", metavar="PROBLEM", type=PATH)
@click.option(
    "--algorithm",
    type=click.Choice(get_args(Algorithm)),
    default="auto",
    show_default=True,
    help="All give an optimum. auto is the fastest; the others follow the paper step by step.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="S",
    help="Seed the draws of the randomized algorithm.",
)
@click.option("--code", is_flag=True, help="Also work out the combination in each transmission.")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
def command(path: Path, algorithm: Algorithm, seed: int, code: bool, as_json: bool) -> None:
    """Work out how many packets each peer should broadcast.

    PROBLEM is a JSON or TOML file that says who holds which packets. Nothing is sent.

    \b
    Example, with this in problem.json:
      {"packets": 3, "peers": [{"name": "a", "has": [0, 1]},
                               {"name": "b", "has": [1, 2]},
                               {"name": "c", "has": [0, 2]}]}

    \b
      swapmeet plan problem.json --code
    """
    problem = read_problem(path)
    if code:
        check_codable(problem)
    priced = any((peer.weight, peer.exponent) != (1, 1) for peer in problem.peers)
    if priced and problem.objective == "fair":
        click.echo('note: weights and exponents count only if the objective is "cost"', err=True)
    try:
        found = plan(problem, algorithm, seed=seed)
    except InfeasibleError as error:
        if as_json:
            click.echo(json.dumps({"feasible": False, "reason": str(error)}))
        raise
    transmissions = build_code(problem, found.rates) if code else None
    click.echo(_json(found, transmissions) if as_json else _text(problem, found, transmissions))


def _json(found: Plan, transmissions: list[Transmission] | None) -> str:
    result: dict[str, Any] = {"feasible": True, **asdict(found)}
    if transmissions is not None:
        result["transmissions"] = [vars(transmission) for transmission in transmissions]
    return json.dumps(result)


def _text(problem: Problem, found: Plan, transmissions: list[Transmission] | None) -> str:
    measure = "sum of R ln R" if problem.objective == "fair" else "cost"
    lines = [f"packets to send: {found.total}", f"{measure}: {found.cost:.10g}", "", "sends  peer"]
    lines += [f"{rate:5}  {name}" for name, rate in found.rates.items()]
    if transmissions:
        lines += ["", f"transmissions over GF({problem.field}), where w0 is packet 0:"]
        lines += [f"{sent.sender}: {_combination(sent.coefficients)}" for sent in transmissions]
    return "\n".join(lines)


def _combination(coefficients: tuple[int, ...]) -> str:
    terms = [
        f"w{packet}" if coefficient == 1 else f"{coefficient}*w{packet}"
        for packet, coefficient in enumerate(coefficients)
        if coefficient
    ]
    return " + ".join(terms) or "0"
