"""Values as a person types them on a phone."""

import re
from collections.abc import Mapping

from floodeye.config.base import ID_PATTERN
from floodeye.errors import UsageError
from floodeye.tables.numbers import parse_number

Form = Mapping[str, str]
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def number(text: str, what: str) -> float:
    """A lone comma is a decimal comma: 1,250 is a level to the millimetre."""
    text = text.strip()
    value = parse_number(text, "," if text.rfind(",") > text.rfind(".") else ".")
    if value is None:
        slip = f"'{text[:20]}' is not a number" if text else "is empty"
        raise UsageError(f"{what} {slip}; type it like 1.25 or 1,25, with no unit")
    return value


def optional_number(text: str, what: str) -> float | None:
    return number(text, what) if text.strip() else None


def seconds(text: str, what: str) -> float | None:
    """Nobody times a river to the millisecond, so 1,800 is refused where a level would pass."""
    if _THOUSANDS.fullmatch(text.strip()):
        raise UsageError(f"{what} '{text.strip()}' can be read two ways; leave out the separator")
    value = optional_number(text, what)
    return int(value) if value is not None and value.is_integer() else value


def name(text: str, what: str) -> str:
    if not re.fullmatch(ID_PATTERN, text.strip()):
        raise UsageError(f"{what} takes up to 64 plain letters, digits, - and _, like mill-bridge")
    return text.strip()
