"""Reading a table however a spreadsheet has saved it."""

import csv
import io
import re
from typing import NamedTuple

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 20
_NUMBER = re.compile(r"'?[-+]?[0-9][0-9.,' \u00a0\u202f\u2019]*(?:[eE][-+]?[0-9]+)?%?")
_SPACES = re.compile(r"[' \u00a0\u202f\u2019]")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(?:\1[0-9]{3})*")


class Table(NamedTuple):
    columns: list[str]
    records: list[tuple[int, list[str]]]
    """Each line's number, and its cells."""
    delimiter: str


def read_table(text: str, column: str) -> Table | None:
    """The table whose header has this column. A title or a `sep=` line may stand above it."""
    for delimiter in _DELIMITERS:
        lines = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        for cells in lines:
            columns = [cell.strip(" \t\u00a0\ufeff").lower() for cell in cells]
            if column in columns and len(columns) > 1:
                records = [(lines.line_num, row) for row in lines if any(map(str.strip, row))]
                return Table(columns, records, delimiter)
            if lines.line_num > _LINES_ABOVE_HEADER:
                break
    return None


def whole_number(cell: str) -> str:
    """Any separator in a whole number marks thousands, unless only zeros follow it."""
    if cell.isdigit() or not _NUMBER.fullmatch(cell):
        return cell
    digits = _SPACES.sub("", cell).removeprefix("+")
    if _GROUPED.fullmatch(digits):
        return re.sub("[.,]", "", digits)
    return re.sub(r"[.,]0*$", "", digits)


def decimal_mark(cells: list[str]) -> str | None:
    """The mark that these cells of fractions use, if any of them leaves no doubt."""
    for cell in cells:
        digits = _SPACES.sub("", cell)
        marks = re.findall("[.,]", digits)
        if marks and _NUMBER.fullmatch(cell) and not _GROUPED.fullmatch(digits):
            return marks[-1]
    return None


def fraction(cell: str, mark: str) -> str:
    if not _NUMBER.fullmatch(cell):
        return cell
    whole, _, decimals = _SPACES.sub("", cell).removeprefix("+").partition(mark)
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[.,]", "", whole)
    number = f"{whole}.{decimals}" if decimals else whole
    return f"{float(number[:-1]) / 100:.12g}" if number.endswith("%") else number
