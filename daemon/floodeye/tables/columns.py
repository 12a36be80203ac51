"""Tell which column is which from the header, and the unit that it names."""

import re
import unicodedata
from dataclasses import dataclass

METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254, "usft": 1200 / 3937}
"""The length of each unit."""

_SPELLINGS = {
    "m": "metre metres meter meters maod mod masl mahd",
    "cm": "centimetre centimetres centimeter centimeters",
    "mm": "millimetre millimetres millimeter millimeters",
    "ft": "foot feet",
    "in": "inch inches",
    "usft": "ftus sft",
    "px": "pixel pixels",
    "utc": "gmt",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Column:
    """A column that a caller wants. The name, then each alias in turn, is looked for."""

    name: str
    aliases: tuple[str, ...] = ()
    required: bool = True

    def rank(self, heading: "Heading") -> int | None:
        """0 for its own name, more for each later alias, None for another column."""
        names = ["".join(_words(name)) for name in (self.name, *self.aliases)]
        found = [names.index(key) for key in heading.keys if key in names]
        return min(found, default=None)


@dataclass(frozen=True)
class Heading:
    """`keys` are the ways to read the name; `remark` is bracketed text that names no known unit."""

    text: str
    keys: tuple[str, ...]
    unit: str | None = None
    remark: str | None = None


def read_heading(text: str) -> Heading:
    """`Level (cm)`, `level_cm`, `LEVEL [cm AOD]` and `levelCm` are all `level` in cm."""
    notes = " ".join(_BRACKETED.findall(text))
    words = _words(_BRACKETED.sub(" ", text))
    keys, unit = ["".join(words)], _unit_among(_words(notes))
    for index, word in enumerate(words[1:], 1):
        if word in _UNITS:
            keys.append("".join(words[:index]))
            unit = unit or _unit_among(words[index:])
            break
    return Heading(text, tuple(keys), unit, notes if notes and unit is None else None)


def unit_named(text: str) -> str | None:
    return _UNITS.get("".join(_words(text)))


def _unit_among(words: list[str]) -> str | None:
    units = [_UNITS[word] for word in words if word in _UNITS]
    if "ft" in units and {"us", "survey"} & set(words):
        return "usft"
    if units[:1] == ["in"] and len(words) > words.count("in") and len(units) > 1:
        return units[1]  # "level in cm"
    return units[0] if units else None


def _words(text: str) -> list[str]:
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", plain).casefold())
