"""Read pairs of level and discharge: gaugings, floodeye's own readings, or a rating table."""

import json
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, NamedTuple

from floodeye.errors import UsageError
from floodeye.files import read_text
from floodeye.formats.dates import parse_time
from floodeye.formats.level_words import (
    LEVEL_UNITS,
    PLAIN_LEVEL,
    ROLES,
    find_quantity,
    is_aside,
    is_level_name,
)
from floodeye.formats.table_cells import Heading, is_missing, name_words, split_words
from floodeye.formats.tables import MAX_TABLE_BYTES, METRES, Column, Row, Table, parse_table

log = logging.getLogger(__name__)

DISCHARGE_UNITS = {"m3/s": 1.0, "cfs": METRES["ft"] ** 3, "l/s": 0.001}
MAX_DISCHARGE_M3_S = 1e6  # three times the Amazon in flood
_MAX_LEVEL_M, _MAX_SPAN_M = 1e5, 40.0
_PER_SECOND = "(?:per|pro|par|por)?(?:s|se[ckg]|second|sekunde|seconde|segundo)1?"
_UNIT_PATTERNS = {
    "m3/s": rf"(?:m3|mc|cum|cubicmet(?:er|re)s?){_PER_SECOND}|cms|cumecs?",
    "cfs": rf"(?:ft3|cuft|cubicf[eo]+t){_PER_SECOND}|cfs|cusecs?",
    "l/s": rf"(?:l|lit(?:er|re|ro)s?){_PER_SECOND}|lps",
}
_UNIT = f"(?:in|en|em)?(?:{'|'.join(_UNIT_PATTERNS.values())})"
_Q = (
    "(?:discharge|streamflow|flowrate|flow|q|abfluss|durchfluss|debit|caudal|gasto|vazao|portata"
    "|afvoer|debiet|vattenforing|vannføring|vandføring|virtaama|przepływ|prutok|расход)"
)
_SIGMA = "(?:sigma|sd|std|stdev)"
_SPREAD = (
    "(?:uncertainty|error|u|(?:mess)?unsicherheit|incertitude|incertidumbre|incerte[sz]+a"
    "|onzekerheid)"
)
# The USGS grades a gauging as within 2, 5 or 8 %, or worse. These are halves, as one sigma.
_GRADES = {"excellent": 0.01, "good": 0.025, "fair": 0.04, "poor": 0.08}
_USGS_NAMES = frozenset({"gageheightva", "dischargeva", "indep", "dep"})
_RDB_WIDTH = re.compile(r"\d+[sdn]", re.IGNORECASE)


class Gauging(NamedTuple):
    """A level and the discharge measured at it. A sigma is 0 where none is stated.

    `by_camera` marks floodeye's own, which all share the errors of alpha and of the section.
    """

    level_m: float
    discharge_m3_s: float
    sigma_m3_s: float = 0.0
    level_sigma_m: float = 0.0
    time: datetime | None = None
    by_camera: bool = False


@dataclass(frozen=True)
class _PatternColumn(Column):
    """A column whose heading, without brackets, spaces and signs, matches `pattern`."""

    pattern: str = ""

    def rank(self, heading: Heading) -> int | None:
        if not re.fullmatch(self.pattern, "".join(name_words(heading.text))):
            return None
        return 0 if heading.keys[0].startswith(self.name) else 1


class _LevelColumn(Column):
    """The column of levels, by any name that a record of levels may give it."""

    def rank(self, heading: Heading) -> int | None:
        if heading.keys[:1] in (("gageheightva",), ("indep",)):
            return 0
        quantity = find_quantity(heading)
        if is_aside(heading) or quantity not in ("level", "vague"):
            return None
        plain = PLAIN_LEVEL.rank(heading)
        return (0 if quantity == "level" else 100) + (50 if plain is None else plain)


PAIR_COLUMNS = (
    _LevelColumn("level", ("stage", "gauge height")),
    _PatternColumn(
        "discharge",
        ("flow", "Q"),
        pattern=rf"dep|(?:measured|gauged|rated|total)?{_Q}(?:va|meas|measured|obs)?(?:{_UNIT})?",
    ),
)
_OWN_COLUMNS = ("gauge", "quality", "range", "discharge_source", "flow_reasons")
_COLUMNS = (
    *PAIR_COLUMNS,
    _PatternColumn(
        "sigma",
        required=False,
        pattern=rf"(?!sigmam$)(?:relative|rel)?{_Q}?(?:{_SIGMA}|{_SPREAD}){_Q}?"
        rf"(?:{_UNIT}|percent|pct)?",
    ),
    Column("date", (*ROLES["date"], *ROLES["time"], "measurement_dt"), required=False),
    *(Column(name, required=False) for name in (*_OWN_COLUMNS, "sigma_m", "rejected", "site_no")),
    Column("grade", ("measured_rating_diff",), required=False),
    Column("used", ("q_meas_used_fg",), required=False),
)


def select_gaugings(readings: Iterable[Mapping[str, Any]]) -> Iterator[Gauging]:
    """Yield the pairs of the readings, given by their fields, that were measured without doubt."""
    for one in filter(_is_trusted, readings):
        sigmas = (float(one.get(key) or 0) for key in ("discharge_sigma_m3_s", "sigma_m"))
        time = datetime.fromisoformat(str(one["time"])) if one.get("time") else None
        level_m, discharge_m3_s = float(one["level_m"]), float(one["discharge_m3_s"])
        yield Gauging(level_m, discharge_m3_s, next(sigmas), next(sigmas), time, by_camera=True)


def _is_trusted(fields: Mapping[str, Any]) -> bool:
    return (
        fields.get("discharge_source") == "measured"
        and (fields.get("quality"), fields.get("range", "within")) == ("good", "within")
        and not fields.get("flow_reasons")
        and str(fields.get("rejected")).lower() != "true"
    )


def read_gaugings(
    path: Path,
    gauge: str | None = None,
    unit: str | None = None,
    discharge_unit: str | None = None,
    zone: tzinfo = UTC,
) -> list[Gauging]:
    """Read gaugings, or the output of `measure` or `export`. Raises UsageError.

    The units and the zone apply where the file names none. Rows that lack a value are left out, and
    a time that is not plain is None.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    if text.lstrip().startswith("{"):
        return _read_json_lines(path, text, gauge)
    table = parse_pairs(path, text, _COLUMNS)
    is_own = table.has("discharge_source")
    rows = list(table.rows)
    for column in ("gauge", "site_no"):
        if table.has(column):
            chosen = _choose_gauge(path, {row.cells[column] for row in rows}, gauge)
            rows = [row for row in rows if row.cells[column] == chosen]
    rows = [row for row in rows if row.cells.get("used", "").lower() != "no"]
    rows = [row for row in rows if not is_own or _is_trusted(row.cells)]
    whole = [r for r in rows if not any(is_missing(r.cells[c]) for c in ("level", "discharge"))]
    if len(whole) < len(rows):
        log.warning("%s: left out %d rows with no level or discharge", path, len(rows) - len(whole))
    pairs, scale = read_pairs(table, whole, unit, discharge_unit)
    gaugings = (
        Gauging(
            *pair,
            _read_sigma(table, row, pair[1], scale),
            (table.optional_number(row, "sigma_m") or 0.0) if is_own else 0.0,
            time,
            is_own,
        )
        for row, pair, time in zip(whole, pairs, _read_times(whole, zone), strict=True)
    )
    return list(dict.fromkeys(gaugings))  # the USGS repeats a gauging for each of its channels


def _read_json_lines(path: Path, text: str, gauge: str | None) -> list[Gauging]:
    found: dict[str, list[Gauging]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                fields = json.loads(line, parse_constant=int)  # which refuses NaN
                found.setdefault(str(fields["gauge"]), []).extend(select_gaugings([fields]))
        except (ValueError, TypeError, KeyError, RecursionError):
            raise UsageError(
                f"{path}, line {number}: is not a reading; give the output of `floodeye measure`, "
                "or a table of level and discharge"
            ) from None
    return found[_choose_gauge(path, set(found), gauge)]


def _choose_gauge(path: Path, names: set[str], wanted: str | None) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return names.pop() if wanted is None else wanted
    listed = ", ".join(repr(name[:64]) for name in sorted(names)[:20])
    raise UsageError(f"{path}: holds the gauges {listed}; choose one of them with --gauge")


def parse_pairs(path: Path, text: str, columns: Iterable[Column] = PAIR_COLUMNS) -> Table:
    """Parse a table with a level and a discharge, without the USGS's row of column widths."""
    table = parse_table(path, text, list(columns))
    rows = table.rows[1:] if _RDB_WIDTH.fullmatch(table.rows[0].cells["level"]) else table.rows
    words = frozenset(table.headings) - {"level", "discharge", "sigma", "sigma_m"}
    return replace(table, rows=rows, text_columns=words)


def read_pairs(
    table: Table, rows: list[Row], unit: str | None = None, discharge_unit: str | None = None
) -> tuple[list[tuple[float, float]], float]:
    """Return the rows' levels in m with their discharges in m3/s, and the m3/s in the file's unit.

    Raises UsageError.
    """
    metres, scale = _find_scales(table, unit, discharge_unit)
    pairs = []
    for row in rows:
        level, discharge = table.number(row, "level"), table.number(row, "discharge")
        if abs(level * metres) > _MAX_LEVEL_M or level in (-999, -9999):
            raise table.error(row, "level", "no river has this level; correct or delete the row")
        if abs(discharge * scale) > MAX_DISCHARGE_M3_S or discharge in (-999, -9999):
            raise table.error(row, "discharge", "no river has this; correct or delete the row")
        pairs.append((round(level * metres, 6), discharge * scale))
    if pairs and (span_m := max(pairs)[0] - min(pairs)[0]) > _MAX_SPAN_M:
        raise UsageError(
            f"{table.path}: its levels span {span_m:,.0f} m; correct them, or name their unit in "
            "the header, as in 'level (cm)'"
        )
    return pairs, scale


def _find_scales(table: Table, unit: str | None, discharge_unit: str | None) -> tuple[float, float]:
    level, discharge = table.headings["level"], table.headings["discharge"]
    is_usgs = {level.keys[0], discharge.keys[0]} <= _USGS_NAMES
    stated = "ft" if is_usgs else level.unit
    stated_flow = "cfs" if is_usgs else _find_discharge_unit(discharge)
    for option, given, named, known in (
        ("--unit", unit, stated, LEVEL_UNITS),
        ("--discharge-unit", discharge_unit, stated_flow, tuple(DISCHARGE_UNITS)),
    ):
        if given and given not in known:
            raise UsageError(f"{option}: give one of {', '.join(known)}")
        if given and named and given != named:
            raise UsageError(f"{option}: {table.path} says {named}; leave the option out")
    unit, discharge_unit = stated or unit, stated_flow or discharge_unit
    if (unit is None and not is_level_name(level)) or (unit is None and discharge_unit == "cfs"):
        raise _unit_error(table, level, "level (m)", LEVEL_UNITS)
    is_imperial = unit in ("ft", "usft", "in")
    if not stated_flow and (discharge.remark or (is_imperial and not discharge_unit)):
        raise _unit_error(table, discharge, "discharge (m3/s)", DISCHARGE_UNITS)
    for heading, found, default in ((level, unit, "m"), (discharge, discharge_unit, "m3/s")):
        if not found:
            log.warning("%s: %r names no unit; taking %s", table.path, heading.text, default)
    return table.metres_per_unit("level", unit or "m"), DISCHARGE_UNITS[discharge_unit or "m3/s"]


def _unit_error(table: Table, heading: Heading, example: str, known: Iterable[str]) -> UsageError:
    return UsageError(
        f"{table.path}: the unit of column {heading.text!r} is not known; "
        f"name one of {', '.join(known)}, as in {example!r}"
    )


def _find_discharge_unit(heading: Heading) -> str | None:
    """Return the unit that ends a heading, unless a prefix or a number multiplies it."""
    words = split_words(heading.text)
    for start in range(len(words)):
        for unit, pattern in _UNIT_PATTERNS.items():
            if re.fullmatch(f"{_Q}?(?:{pattern})", "".join(words[start:])):
                before = " ".join(words[:start])
                return None if re.search(r"00$|10 ?\d$|thousand|million", before) else unit
    return None


def _read_sigma(table: Table, row: Row, discharge_m3_s: float, scale: float) -> float:
    """Return one sigma in m3/s, or 0. An "uncertainty" is taken to be at 95 %, so two sigmas."""
    cell = row.cells.get("sigma", "")
    if is_missing(cell):
        return _GRADES.get(row.cells.get("grade", "").lower(), 0.0) * abs(discharge_m3_s)
    heading = table.headings["sigma"]
    value = table.number(Row(row.line, {"sigma": cell.strip("±% ")}), "sigma")
    is_sigma = any(re.fullmatch(f"{_Q}?{_SIGMA}{_Q}?", w) for w in split_words(heading.text))
    if re.search("%|percent|pct", re.sub("95 ?%", "", heading.text.lower()) + cell):
        scale = abs(discharge_m3_s) / 100
    elif unit := _find_discharge_unit(heading):
        scale = DISCHARGE_UNITS[unit]
    elif not is_sigma or heading.remark or heading.keys[0].startswith("rel"):
        raise _unit_error(table, heading, "uncertainty (%)", ("%", *DISCHARGE_UNITS))
    if value < 0:
        raise table.error(row, "sigma", "is negative; correct it or leave it empty")
    return value * scale / (1 if is_sigma else 2)


def _read_times(rows: list[Row], zone: tzinfo) -> list[datetime | None]:
    """Read the dates in the one order of day and month that fits most of them."""
    cells = [row.cells.get("date", "") for row in rows]
    either = [[parse_time(cell, day_first) for cell in cells] for day_first in (True, False)]
    times = min(either, key=lambda found: found.count(None))
    if either[0] != either[1] and either[0].count(None) == either[1].count(None):
        return [None] * len(rows)
    return [time and time.replace(tzinfo=time.tzinfo or zone) for time in times]
