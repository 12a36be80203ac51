"""Convert the lengths, rates and flows that a file gives with a unit, as in `level_m = "3.0 ft"`.

A key's name says that it holds lengths, so a new key needs nothing here. The raw data is converted
before it is validated, and the models hold only metres.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, TypeVar

from floodeye.units import PARSERS, length_unit

Data = TypeVar("Data")

_UNIT_IN_KEY = re.compile(r"(?P<stem>\w+?)_(?P<unit>[a-z]+)(?:_(?:per_)?(?P<time>h|hr|hour))?")
_UNITS_BY_SUFFIX = {"_m_per_h": "m/h", "_m3_s": "m3/s", "_m_s": "m/s"}
_EXAMPLES = {"m": "3.0 ft", "m/h": "6 in/h", "m3/s": "1200 cfs", "m/s": "8 ft/s"}
# The units that a key may wrongly end in: the right ending, and how the value spells the unit.
_FLOW_UNITS_IN_KEY = {
    "_cfs": ("_m3_s", "cfs"),
    "_ft3_s": ("_m3_s", "ft3/s"),
    "_l_s": ("_m3_s", "l/s"),
    "_ft_s": ("_m_s", "ft/s"),
    "_cm_s": ("_m_s", "cm/s"),
}
_MAX_DEPTH = 8  # of tables and lists; deeper than any valid file


@dataclass(frozen=True)
class TypedLength:
    """Text that stands for a length, rate or flow. `steps` are the keys and indices to it."""

    steps: tuple[str | int, ...]
    text: str
    unit: str

    def convert(self) -> float:
        """Return the value in `unit`. Raises ValueError with the fix."""
        value = PARSERS[self.unit](self.text)
        if not re.search(r"[^\d\s.,+\-\u2212eE]", self.text):
            raise ValueError(
                f'in quotes it needs its unit, as in "{_EXAMPLES[self.unit]}"; '
                f"a plain number, with no quotes or decimal comma, is in {self.unit}"
            )
        return value


def unit_at(steps: Sequence[str | int]) -> str | None:
    """Return the unit of the value that `steps` lead to, if it may be typed in another one."""
    keys = [step for step in steps if isinstance(step, str)]
    key = keys[-1] if keys else ""
    for suffix, unit in _UNITS_BY_SUFFIX.items():
        if key.endswith(suffix):
            return unit
    is_mark_level = key == "marks" and steps[-1] == 2 and isinstance(steps[-2], int)
    is_length = key.endswith("_m") or key == "points" or keys[-2:-1] == ["levels_m"]
    return "m" if is_length or is_mark_level else None


def find_typed_lengths(data: object, steps: tuple[str | int, ...] = ()) -> Iterator[TypedLength]:
    """Yield each text in a file's raw data that stands for a length or a rate."""
    if isinstance(data, str):
        if unit := unit_at(steps):
            yield TypedLength(steps, data, unit)
    elif isinstance(data, dict | list) and len(steps) < _MAX_DEPTH:
        for step, part in data.items() if isinstance(data, dict) else enumerate(data):
            yield from find_typed_lengths(part, (*steps, step))


def convert_lengths(data: Data) -> Data:
    """Return raw data with its lengths in metres. Text that is no length is left as it is."""
    found = list(find_typed_lengths(data))
    converted = deepcopy(data) if found else data
    for length in found:
        holder: Any = converted
        for step in length.steps[:-1]:
            holder = holder[step]
        with suppress(ValueError):
            holder[length.steps[-1]] = length.convert()
    return converted


def advise_on_unit_in_key(key: str, is_known: Callable[[str], bool]) -> str | None:
    """Say how to write a key such as `level_ft`, whose number must not move to `level_m` as is."""
    for wrong, (right, spelling) in _FLOW_UNITS_IN_KEY.items():
        if key.endswith(wrong) and is_known(name := key.removesuffix(wrong) + right):
            return f'the unit goes with the value, as in {name} = "3 {spelling}"'
    found = _UNIT_IN_KEY.fullmatch(key.lower()[:64])
    if not found or (unit := length_unit(found["unit"])) in (None, "m"):
        return None
    name, unit = (
        (f"{found['stem']}_m_per_h", f"{unit}/h") if found["time"] else (f"{found['stem']}_m", unit)
    )
    return f'the unit goes with the value, as in {name} = "3 {unit}"' if is_known(name) else None


def allow_typed_lengths(schema: dict[str, Any], steps: tuple[str | int, ...] = ()) -> None:
    """Let a section's JSON Schema take text wherever it takes a length or a rate."""
    if schema.get("type") == "number" and unit_at(steps):
        schema["type"] = ["number", "string"]
    parts = [*schema.get("properties", {}).items(), *enumerate(schema.get("prefixItems", ()))]
    others = [schema.get("items"), schema.get("additionalProperties")]
    others += schema.get("patternProperties", {}).values()
    for step, part in (*parts, *((0, part) for part in others if isinstance(part, dict))):
        allow_typed_lengths(part, (*steps, step))
    for choice in schema.get("anyOf", ()):
        allow_typed_lengths(choice, steps)
