"""A table that has been read: its rows, and their cells as numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from floodeye.errors import UsageError
from floodeye.tables.columns import METRES, Heading
from floodeye.tables.numbers import decimal_mark, is_missing, parse_number


@dataclass(frozen=True, slots=True)
class Row:
    """`cells` holds trimmed text, by the name of the `Column` that was asked for."""

    line: int
    cells: Mapping[str, str]


@dataclass(frozen=True)
class Table:
    path: Path
    headings: Mapping[str, Heading]
    rows: tuple[Row, ...]
    separator: str
    has_header: bool

    def has(self, column: str) -> bool:
        return column in self.headings

    def unit(self, column: str) -> str | None:
        """The unit that the heading names: a key of `METRES`, "px" or "utc"."""
        return self.headings[column].unit

    def metres_per_unit(self, column: str, default: str = "m") -> float:
        """From the heading's unit, or `default` where it names none."""
        heading = self.headings[column]
        if heading.remark or (heading.unit or default) not in METRES:
            raise UsageError(
                f"{self.path}: the unit of column {heading.text!r} is not known; "
                f"name one of {', '.join(METRES)}, as in '{column} (m)'"
            )
        return METRES[heading.unit or default]

    def number(self, row: Row, column: str) -> float:
        text, mark = row.cells[column], self._decimal_mark
        if (number := parse_number(text, mark or ".")) is not None:
            return number
        if is_missing(text):
            raise self.error(row, column, "has no value; fill it in or delete the row")
        if parse_number(text, "." if mark == "," else ",") is None:
            raise self.error(row, column, f"{text[:40]!r} is not a number; write it like 12.5")
        if mark is None:
            problem = f"the comma in {text!r} may mark decimals or thousands; use decimal points"
        else:
            problem = f"{text!r} does not fit the other rows' decimal mark {mark!r}; use one mark"
        raise self.error(row, column, f"{problem} and no thousands separator")

    def optional_number(self, row: Row, column: str) -> float | None:
        """None where the column is absent, or the cell is empty or says NA or the like."""
        return None if is_missing(row.cells.get(column, "")) else self.number(row, column)

    def error(self, row: Row, column: str, problem: str) -> UsageError:
        """To raise: `problem` should end with the fix."""
        heading = self.headings[column].text
        return UsageError(f"{self.path}, line {row.line}, column {heading!r}: {problem}")

    @cached_property
    def _decimal_mark(self) -> str | None:
        cells = (cell for row in self.rows for cell in row.cells.values())
        return decimal_mark(cells, self.separator)
