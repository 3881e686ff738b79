import json

import pytest

from swapmeet.cli.arguments.problem_file import MOST_BYTES, MOST_TOML_CHARACTERS, read_problem
from swapmeet.coordinator.planning import Peer, Problem
from swapmeet.protocol.errors import InputError

PROBLEM = Problem(2, [Peer("Zoë", [0], weight=2.5), Peer("b", rows=[[1, 7]], capacity=1)], budget=2)
TEXTS = {
    "json": """
{"packets": 2, "budget": 2.0, "peers": [
  {"name": "Zoë", "has": [0], "weight": 2.5},
  {"name": "b", "rows": [[1, 7]], "capacity": 1}]}
""",
    "toml": """packets = 2
budget = 2.0
[[peers]]
name = "Zoë"
has = [0]
weight = 2.5
[[peers]]
name = "b"
rows = [[1, 7]]
capacity = 1
""",
}


def refusal(path):
    with pytest.raises(InputError) as raised:
        read_problem(path)
    assert str(raised.value).startswith(f"{path}: ")
    return str(raised.value).removeprefix(f"{path}: ")


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_reads_a_file_however_it_was_saved(kind, encoding, tmp_path):
    for name in (f"problem.{kind}", "problem.txt"):
        for mark in ("", "\ufeff"):
            for newline in ("\n", "\r\n", "\r"):
                text = mark + TEXTS[kind].replace("\n", newline)
                (tmp_path / name).write_bytes(text.encode(encoding))
                assert read_problem(tmp_path / name) == PROBLEM


def test_a_name_may_hold_the_joiners_that_scripts_and_emoji_need(tmp_path):
    name = "👩\u200d🎨\u00a0ن\u200cه"
    (tmp_path / "p").write_text(json.dumps({"packets": 1, "peers": [{"name": name}]}))
    assert read_problem(tmp_path / "p").peers[0].name == name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" \n", "the file is empty"),
        (b'{\n"name": "Zo\xeb"}', "line 2: byte 0xEB is not UTF-8; save the file as UTF-8"),
        (
            b"// mine\n{}",
            "not valid JSON: Expecting value (at line 1, column 1): '// mine'",
        ),
        (b"[]", "must be a table of packets, peers, field, objective, budget"),
        (b'{"packets": 1}', "the key 'peers' is missing"),
        (b'{"packets": 1, "packets": 2}', "the key 'packets' is given more than once"),
        (b'{"Packets": 1}', "unknown key 'Packets'; did you mean 'packets'?"),
        (b'{"packets": 1, "peers": {}}', "peers: must be a list, with one entry for each peer"),
        (b'{"packets": 1, "peers": [3]}', "peers[0]: must be a table of name, has, rows,"),
        (b'{"packets": 1, "peers": [{}]}', "peers[0]: the key 'name' is missing"),
        (
            b'{"packets": 1, "peers": [{"name": "a", "cost": 1}]}',
            "peers[0]: unknown key 'cost'; the keys are name, has, rows, weight,",
        ),
        (
            b'{"packets": 1, "peers": [{"name": "a", "has": [1]}]}',
            "peers[0].has[0]: must be a whole number from 0 to 0, not 1",
        ),
        (b'{"packets": 1, "peers": [{"name": "\\ud800"}]}', "peers[0].name: must be text of"),
        (b'{"packets": 1, "peers": [{"name": "a\\u202eb"}]}', "peers[0].name: must be text of"),
        (b'{"packets": 1e999, "peers": []}', "packets: must be a whole number"),
        pytest.param(b'{"packets": ' + b"9" * 5000 + b"}", "a number has too many", id="digits"),
        pytest.param(b'{"peers": ' + b"[" * 100_000, "lists or tables are nested", id="nested"),
    ],
)
def test_refuses_bad_json_with_its_place(content, message, tmp_path):
    (tmp_path / "p.json").write_bytes(content)
    assert refusal(tmp_path / "p.json").startswith(message)


def test_names_a_trailing_comma(tmp_path):
    (tmp_path / "p.json").write_text('{"peers": [1,\n]}')
    assert " comma " in refusal(tmp_path / "p.json").partition("not valid JSON:")[2]


def test_quotes_the_line_of_bad_toml(tmp_path):
    (tmp_path / "p.toml").write_text("# mine\npackets =\u00a06\n", encoding="utf-8")
    assert refusal(tmp_path / "p.toml") == (
        r"not valid TOML: Invalid value (at line 2, column 10): 'packets =\xa06'"
    )


def test_refuses_what_is_not_a_file(tmp_path):
    assert refusal(tmp_path / "absent") == "No such file or directory"
    assert refusal(tmp_path) == "Is a directory"


@pytest.mark.parametrize(
    ("size", "message"),
    [
        (MOST_BYTES + 1, "a problem file may be at most 64 MiB"),
        (MOST_TOML_CHARACTERS + 1, "above 4 MiB, a problem must be JSON"),
    ],
)
def test_refuses_a_huge_file_without_parsing_it(size, message, tmp_path):
    with (tmp_path / "p.toml").open("wb") as file:
        file.write(b"packets = ")
        file.truncate(size)
    assert refusal(tmp_path / "p.toml") == message
