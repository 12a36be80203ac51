"""Cut a table's text into cells."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from floodeye.errors import UsageError

# Spaces come last, and commas next to last: both also occur inside the others' cells.
SEPARATORS = ("\t", ";", "|", ",", " ")
_DECLARED = re.compile(r'\A\s*"?sep=(.)"?[^\n]*', re.IGNORECASE)
# A row that starts with a spreadsheet's error, such as #REF!, is a damaged row and no comment.
_COMMENT = re.compile(r'^[ \t]*"?(?:#(?![0-9]|N/A|[A-Z/0]{3,7}[!?])|//).*$', re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+(?: +[(\[][^()\[\]]{0,40}[)\]])?)')


@dataclass(frozen=True, slots=True)
class Line:
    number: int
    cells: list[str]


def separators(text: str) -> tuple[str, ...]:
    """Those worth trying: the one in Excel's `sep=` line, or else all."""
    declared = _DECLARED.match(text)
    return (declared[1],) if declared else SEPARATORS


def split(path: Path, text: str, separator: str, comments: bool = False) -> Iterator[Line]:
    """The lines that hold anything. With `comments`, those after a `#` are among them."""
    text = _DECLARED.sub(lambda found: "\n" * found[0].count("\n"), text)
    text = re.sub(r"(?m)^ *#+", "", text) if comments else _COMMENT.sub("", text)
    for number, cells in _words(text) if separator == " " else _fields(path, text, separator):
        trimmed = [cell.replace("\u200b", "").strip() for cell in cells]
        if any(trimmed):
            yield Line(number, trimmed)


def _words(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        yield number, [quoted or bare for quoted, bare in _WORD.findall(line)]


def _fields(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # An open quotation mark swallows the rows after it into one cell.
            if any(cell.count("\n") > 1 and separator in cell for cell in cells):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise UsageError(
            f"{path}, line {number}: a quotation mark is left open, or a cell is very long; "
            "close or remove it"
        ) from None
