"""Numbers with a decimal point or a decimal comma, and perhaps grouped thousands."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset(
    {"", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing"}
)
_DIGITS = re.compile(r"[+-]?[0-9.,]*[0-9][0-9.,]*(?:e[+-]?[0-9]+)?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPACED_THOUSANDS = re.compile(r"(?<=[0-9])[\s'\u2019](?=[0-9]{3}(?![0-9]))")


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_numeric(text: str) -> bool:
    return _DIGITS.fullmatch(_plain(text)) is not None


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The mark that a table's numbers use; None where `1,234` may be read both ways."""
    numbers = [_plain(cell) for cell in cells if is_numeric(cell)]
    if shown := [mark for number in numbers if (mark := _mark_shown(number))]:
        return max(".,", key=shown.count)
    if not any("," in number for number in numbers):
        return "."
    # Spreadsheets separate by semicolons where the comma is the decimal mark.
    return "," if separator == ";" and not any("." in number for number in numbers) else None


def parse_number(text: str, mark: str) -> float | None:
    """None unless `text` is a finite number whose decimal mark is `mark`."""
    plain, group = _plain(text), "," if mark == "." else "."
    whole = rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+(?=[{mark}]))"
    # A group with no decimals after it may be a slip of the mark, a thousand times too large.
    if not is_numeric(text) or not re.fullmatch(rf"[+-]?{whole}([{mark}][0-9]*)?(e.*)?", plain):
        return None
    number = float(plain.replace(group, "").replace(mark, "."))
    return number if math.isfinite(number) else None


def _mark_shown(number: str) -> str | None:
    marks = [character for character in number if character in ".,"]
    if not marks or _EITHER.fullmatch(number) or marks.count(marks[-1]) > 1:
        return None
    return marks[-1]


def _plain(text: str) -> str:
    if len(text) > 64:
        return ""
    return _SPACED_THOUSANDS.sub("", text.casefold()).replace("\u2212", "-").removeprefix("'")
