"""Read and write a stage-discharge curve: floodeye's own file, or an agency's rating table."""

import json
import math
import re
from bisect import bisect_right
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from floodeye.errors import UsageError
from floodeye.files import read_text
from floodeye.formats.gaugings import MAX_DISCHARGE_M3_S, parse_pairs, read_pairs
from floodeye.formats.table_cells import is_missing
from floodeye.formats.tables import METRES

FORMAT, VERSION = "floodeye-rating", 1
MAX_BYTES = 2_000_000  # 40 m in steps of a hundredth of a foot take a sixth of it
MIN_TABLE_ROWS = 3
_CHORD_RATIO = 1.25  # of discharges: a table's last step alone is too coarsely rounded to extend

Pair = tuple[float, float]
_Level = Annotated[float, Field(ge=-1e6, le=1e6)]


class Segment(BaseModel):
    """The power law Q = a (h - zero_m)^exponent that passes through a level and a discharge."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    level_m: _Level
    discharge_m3_s: float = Field(gt=0, le=MAX_DISCHARGE_M3_S)
    zero_m: _Level
    exponent: float = Field(gt=0)

    def discharge_at(self, level_m: float) -> float:
        """Return the discharge in m3/s, which is 0 at and below `zero_m`."""
        if level_m <= self.zero_m:
            return 0.0
        growth = self.exponent * math.log((level_m - self.zero_m) / (self.level_m - self.zero_m))
        return self.discharge_m3_s * math.exp(min(growth, 100))


class Curve(BaseModel):
    """A rating. Each segment holds from its level upwards, and the first also below it.

    `band` pairs levels with the relative sigma of the discharge there.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    segments: tuple[Segment, ...] = Field(min_length=1)
    gauged_m: tuple[_Level, _Level]
    band: tuple[tuple[_Level, Annotated[float, Field(ge=0, le=100)]], ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if any(one.zero_m >= one.level_m for one in self.segments):
            raise ValueError("a segment's zero_m must lie below its level_m")
        starts = [(one.level_m, one.discharge_m3_s) for one in self.segments]
        if any(b[0] < a[0] or b[1] < a[1] for a, b in pairwise(starts)):
            raise ValueError("the segments must rise")
        if list(self.band) != sorted(self.band) or self.gauged_m[0] >= self.gauged_m[1]:
            raise ValueError("the levels of band and gauged_m must rise")
        if self.discharge_at(self.gauged_m[1]) < 1e-9:
            raise ValueError("nothing flows within gauged_m")
        return self

    def discharge_at(self, level_m: float) -> float:
        """Return the discharge in m3/s, however far the level is from those gauged."""
        index = bisect_right(self.segments, level_m, key=lambda one: one.level_m)
        return self.segments[max(index - 1, 0)].discharge_at(level_m)

    def level_of(self, discharge_m3_s: float) -> float:
        """Return the level at which a discharge flows."""
        index = bisect_right(self.segments, discharge_m3_s, key=lambda one: one.discharge_m3_s)
        one = self.segments[max(index - 1, 0)]
        growth = math.log(discharge_m3_s / one.discharge_m3_s) / one.exponent
        return one.zero_m + (one.level_m - one.zero_m) * math.exp(min(growth, 100))


def format_rating(curve: Curve, summary: dict[str, Any]) -> str:
    """Return the text of a rating file. The summary is for people, and is not read again."""
    fields = {"format": FORMAT, "version": VERSION} | summary | curve.model_dump()
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_rating(path: Path, table_error: float = 0.1) -> Curve:
    """Read a rating file, or a table whose relative sigma is `table_error`. Raises UsageError."""
    text = read_text(path, MAX_BYTES)
    if text.lstrip().startswith("{"):
        return _parse_file(path, text)
    pairs, zero_m = _parse_table(path, text)
    lowest_m = pairs[0][0] if zero_m is None else zero_m
    try:
        segments = _join_rows(pairs, _find_zeros(text, pairs, zero_m))
        return Curve(
            segments=segments, gauged_m=(lowest_m, pairs[-1][0]), band=((lowest_m, table_error),)
        )
    except ValidationError:
        raise UsageError(f"{path}: its discharges are too small; check their unit") from None


def _parse_file(path: Path, text: str) -> Curve:
    advice = "write it again with `floodeye rating`"
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        raise UsageError(f"{path}: is not whole JSON; {advice}") from None
    if fields.get("format") != FORMAT:
        raise UsageError(f"{path}: is not a rating; give a table or a file from `floodeye rating`")
    if fields.get("version") != VERSION:
        raise UsageError(f"{path}: is not of version {VERSION}; upgrade floodeye, or {advice}")
    try:
        return Curve.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "curve"
        raise UsageError(f"{path}: {field}: {first['msg']}; {advice}") from None


def _parse_table(path: Path, text: str) -> tuple[list[Pair], float | None]:
    """Return the rising pairs in which water flows, and the highest level at which none does."""
    table = parse_pairs(path, text)
    rows = [row for row in table.rows if not all(map(is_missing, row.cells.values()))]
    steps = sorted(zip(read_pairs(table, rows)[0], rows, strict=True), key=lambda step: step[0])
    if steps and steps[0][0][1] < 0:
        raise table.error(steps[0][1], "discharge", "is negative; a rating starts at 0 or above")
    for (low, low_row), (high, row) in pairwise(steps):
        if high[0] == low[0] and high != low:
            raise table.error(row, "level", f"is also on line {low_row.line}; keep one")
        if high[1] < low[1]:
            problem = f"is less than at the lower level on line {low_row.line}; a rating must rise"
            raise table.error(row, "discharge", f"{problem}. Fit gaugings with `floodeye rating`")
    # Rounding repeats a discharge in a table of fine steps. Its highest level stands for it.
    levels_m = {discharge: level_m for (level_m, discharge), _ in steps}
    if len(levels_m) < MIN_TABLE_ROWS:
        raise UsageError(f"{path}: give the discharge at {MIN_TABLE_ROWS} levels or more")
    zero_m = levels_m.pop(0.0, None)
    return [(level_m, discharge) for discharge, level_m in levels_m.items()], zero_m


def _find_zeros(text: str, pairs: list[Pair], zero_m: float | None) -> list[float]:
    """Return for each row the level from which logarithms are taken above it.

    That is the USGS's stated offset, else the level of zero flow, else an estimate of that.
    """
    offsets, breaks = (
        [float(feet) * METRES["ft"] for feet in re.findall(pattern, text)]
        for pattern in (
            rf"\b{key}\d=(-?\d+\.?\d*(?:E[+-]\d\d)?)" for key in ("OFFSET", "BREAKPOINT")
        )
    )
    if len(offsets) == len(breaks) + 1:
        zeros = [offsets[bisect_right(breaks, level_m + 1e-5)] for level_m, _ in pairs]
        if all(0 < pair[0] - zero < 1000 for pair, zero in zip(pairs, zeros, strict=True)):
            return zeros if zero_m is None else [zero_m, *zeros[1:]]
    return [_estimate_zero(pairs) if zero_m is None else zero_m] * len(pairs)


def _estimate_zero(pairs: list[Pair]) -> float:
    """Find the offset that puts the first, middle and last rows on a line in log space."""
    first, middle, last = pairs[0], pairs[len(pairs) // 2], pairs[-1]
    span_m = last[0] - first[0]
    low_m, high_m = first[0] - 10 * span_m, first[0] - 0.001 * span_m
    for _ in range(50):
        zero_m = (low_m + high_m) / 2
        if _exponent(first, middle, zero_m) > _exponent(middle, last, zero_m):
            low_m = zero_m
        else:
            high_m = zero_m
    return zero_m


def _exponent(low: Pair, high: Pair, zero_m: float) -> float:
    return math.log(high[1] / low[1]) / math.log((high[0] - zero_m) / (low[0] - zero_m))


def _join_rows(pairs: list[Pair], zeros: list[float]) -> tuple[Segment, ...]:
    """Make a segment between each two rows, and one that extends each end."""

    def join(start: int, low: int, high: int) -> Segment:
        exponent = _exponent(pairs[low], pairs[high], zeros[low])
        level_m, discharge = pairs[start]
        return Segment(
            level_m=level_m, discharge_m3_s=discharge, zero_m=zeros[low], exponent=exponent
        )

    last = len(pairs) - 1
    above = next((i for i in range(last) if pairs[i][1] >= _CHORD_RATIO * pairs[0][1]), last)
    below = max((i for i in range(last) if _CHORD_RATIO * pairs[i][1] <= pairs[-1][1]), default=0)
    return (join(0, 0, above), *(join(i, i, i + 1) for i in range(last)), join(last, below, last))
