import csv
import io
import re
from pathlib import Path

import pytest

from swapmeet.lab.sweep import load_rows

STORED = Path(__file__).parents[2] / "fixtures/formats-1/sweep.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("above", ["", "sep={}\r\n", "Runs of May\r\n\r\n"])
@pytest.mark.parametrize(
    ("delimiter", "mark", "thousands"),
    [
        (";", ",", ""),
        (";", ",", "."),
        (";", ".", ""),
        ("\t", ".", ""),
        ("\t", ",", "\u00a0"),
        (",", ".", ","),
    ],
)
def test_a_sweep_saved_again_has_the_same_rows(
    tmp_path, delimiter, mark, thousands, above, encoding
):
    def respell(cell):
        if re.fullmatch(r"\d+(\.\d+)?", cell):
            whole, point, decimals = cell.partition(".")
            return f"{int(whole):_}".replace("_", thousands) + mark * bool(point) + decimals
        return cell.upper() if cell in ("true", "false") else cell

    text = io.StringIO()
    rows = csv.reader(STORED.read_text().splitlines())
    csv.writer(text, delimiter=delimiter).writerows([map(respell, row) for row in rows])
    (path := tmp_path / "runs.csv").write_bytes(
        (above.format(delimiter) + text.getvalue()).encode(encoding)
    )
    assert load_rows(path) == load_rows(STORED)
