"""Reading a problem from JSON or TOML, however an editor saved it."""

import difflib
import json
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..coordinator.planning import Peer, Problem
from ..protocol.errors import InputError

MOST_BYTES = 64 * 2**20
MOST_TOML_CHARACTERS = 4 * 2**20
"""TOML is parsed some thirty times more slowly than JSON."""

_QUOTED_CHARACTERS = 40
_PROBLEM_KEYS = ("packets", "peers", "field", "objective", "budget")
_PEER_KEYS = ("name", "has", "rows", "weight", "exponent", "capacity")


def read_problem(path: Path) -> Problem:
    """Any fault raises an InputError that starts with the path and says where the fault is."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise InputError(f"a problem file may be at most {MOST_BYTES // 2**20} MiB")
        return _problem(_parse(_decode(data), path.suffix))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _decode(data: bytes) -> str:
    """Unicode text with plain line ends. Either format starts in ASCII, which shows the width."""
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line}: byte 0x{error.object[error.start]:02X} is not "
            f"{encoding.removesuffix('-sig').upper()}; save the file as UTF-8"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str, suffix: str) -> Any:
    """JSON if it is named so, or starts with a brace as no TOML document can."""
    if not text.strip():
        raise InputError("the file is empty")
    is_json = suffix.lower() == ".json" or text.lstrip().startswith("{")
    if not is_json and len(text) > MOST_TOML_CHARACTERS:
        raise InputError(f"above {MOST_TOML_CHARACTERS // 2**20} MiB, a problem must be JSON")
    try:
        if is_json:
            return json.loads(text, object_pairs_hook=_Object, parse_float=_number)
        return tomllib.loads(text, parse_float=_number)
    except json.JSONDecodeError as error:
        found = text[error.pos : error.pos + _QUOTED_CHARACTERS].partition("\n")[0]
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        if found[:1] in ("]", "}") and text[: error.pos].rstrip().endswith(","):
            cause = "A comma may not end a list or an object"
        place = f"at line {error.lineno}, column {error.colno}"
        raise InputError(f"not valid JSON: {cause} ({place}): {found!r}") from None
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"at line (\d+), column \d+\)$", str(error))
        found = text.split("\n")[int(line[1]) - 1 if line else -1][:_QUOTED_CHARACTERS]
        raise InputError(f"not valid TOML: {error}: {found!r}") from None
    except RecursionError:
        raise InputError("lists or tables are nested too deeply") from None
    except ValueError:
        raise InputError("a number has too many digits") from None


def _number(text: str) -> float:
    """Many programs write the whole number 6 as 6.0."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


class _Object(dict[str, Any]):
    """A JSON object that remembers its keys as written, where a dict would hide a repeat."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.written = [key for key, _ in pairs]


def _problem(document: Any) -> Problem:
    _check_keys("", document, _PROBLEM_KEYS, required=("packets", "peers"))
    if not isinstance(document["peers"], list):
        raise InputError("peers: must be a list, with one entry for each peer")
    for index, peer in enumerate(document["peers"]):
        _check_keys(f"peers[{index}]: ", peer, _PEER_KEYS, required=("name",))
    return Problem(**document | {"peers": [Peer(**peer) for peer in document["peers"]]})


def _check_keys(place: str, table: Any, keys: Sequence[str], required: Sequence[str]) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{place}must be a table of {', '.join(keys)}")
    for key in table:
        if key not in keys:
            close = difflib.get_close_matches(key.lower(), keys, n=1)
            advice = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(keys)}"
            raise InputError(f"{place}unknown key {key[:_QUOTED_CHARACTERS]!r}; {advice}")
        if isinstance(table, _Object) and table.written.count(key) > 1:
            raise InputError(f"{place}the key {key!r} is given more than once")
    for key in required:
        if key not in table:
            raise InputError(f"{place}the key {key!r} is missing")
