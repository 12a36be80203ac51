"""Read staff readings as people type them: a time, a level, or a whole table."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from floodeye.display import Display
from floodeye.errors import UsageError
from floodeye.files import read_text
from floodeye.formats.dates import parse_time
from floodeye.formats.level_columns import select_columns
from floodeye.formats.level_rows import find_scales, select_rows
from floodeye.formats.level_values import read_values
from floodeye.formats.sheets import Sheet, split_sheet
from floodeye.formats.table_times import read_times
from floodeye.formats.tables import MAX_TABLE_BYTES, Row, Table, check_text
from floodeye.formats.titles import read_titles
from floodeye.formats.zones import find_zone, read_zone
from floodeye.units import parse_length

MAX_ROWS = 5000
_TIME_ADVICE = "write it like 2025-07-04 14:10"
_NOTE_HEADING = re.compile(
    r"not[aei]|comm?ent|remar[kq]|bemerk|anmerk|komment|opmerk|observa[cç]|osserva", re.IGNORECASE
)
_WITH_UNIT = r"\W?\d.*([^\W\d]|['\"])"
_ODD_ZONE = timezone(timedelta(minutes=1))  # no table names it
# The readers advise on the command line's options. Here the table itself must say it.
_ADVICE = {
    r"give --unit.*": "name it in the heading, as in 'level (cm)'",
    r"(give|give its offset, as in) --timezone.*": "name the zone, as in 'time (UTC+1)'",
    r"(if one does, )?(, or )?choose [^;]*--column.*": "name one column 'level', and no other",
    r"(, or )?choose [^;]*--series.*": " keep only the rows of this gauge",
    r"give the time format.*": _TIME_ADVICE,
}


class StaffRow(NamedTuple):
    """One row of a table of staff readings."""

    time: datetime
    level_m: float
    note: str


def parse_level(value: float | str, display: Display) -> float:
    """Return a level in metres. A number is in metres, and bare digits are in the display's unit.

    Raises ValueError with the fix.
    """
    if not isinstance(value, str):
        return value
    text = value.strip()
    text = f"{text} {display.unit}" if re.fullmatch(r"[^\w'\"]*[\d.,]+", text) else text
    if re.fullmatch(r"\W?\d+,\d+ ?m", text):  # no staff is read to whole metres, as 1,234 could be
        text = text.replace(",", ".")
    try:
        return parse_length(text)
    except ValueError as error:
        raise ValueError(str(error).replace("give metres", f"give {display.unit}")) from None


def parse_local_time(text: str, zone: tzinfo) -> datetime:
    """Return a typed time in UTC, to the second. It is in `zone` unless it names another.

    Raises ValueError with the fix, also for a time that a clock change skipped or repeated.
    """
    if found := re.fullmatch(r"(.*\d) (?![AP]M$|UTC$|GMT$)([A-Z]{3,4})", text.strip()):
        text, zone = found[1], read_zone(found[2], zone)
    times = {parsed for day_first in (True, False) if (parsed := parse_time(text, day_first))}
    if len(times) > 1:
        raise ValueError(f"{text!r} may have the day or the month first; {_TIME_ADVICE}")
    if not times or not 1800 < (time := times.pop()).year < 2200:
        raise ValueError(f"{text[:40]!r} is not a date and time; {_TIME_ADVICE}")
    time = time if time.tzinfo else time.replace(tzinfo=zone)
    if problem := _explain_clock_change(time):
        raise ValueError(problem)
    return time.astimezone(UTC).replace(microsecond=0)


def _explain_clock_change(local: datetime) -> str | None:
    first, second = local.replace(fold=0), local.replace(fold=1)
    if first.utcoffset() == second.utcoffset():
        return None
    is_repeated = first.timestamp() < second.timestamp()
    what = (
        "came twice, as clocks went back" if is_repeated else "never came, as clocks went forward"
    )
    before, after = (f"{one.isoformat(' ', 'minutes')} for {one:%Z}" for one in (first, second))
    return f"in {local.tzinfo}, {local:%Y-%m-%d %H:%M} {what}; write {before}, or {after}"


def read_staff_table(name: str, content: bytes, display: Display) -> list[StaffRow]:
    """Read a table of times, levels and notes. Raises UsageError, naming the line and the fix.

    Where the table names no zone or unit, those of `display` hold.
    """
    with TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        try:
            return _read_rows(path, display)
        except UsageError as error:
            message = str(error)
    for pattern, advice in _ADVICE.items():
        message = re.sub(pattern, advice, message)
    raise UsageError(" ".join(message.replace(str(path), name).split()))


def _read_rows(path: Path, display: Display) -> list[StaffRow]:
    text = read_text(path, MAX_TABLE_BYTES)
    check_text(path, text, MAX_ROWS)
    sheet = split_sheet(path, text)
    table = select_columns(sheet, None)
    if len(table.rows) > MAX_ROWS:
        raise UsageError(f"{path}: over the limit of {MAX_ROWS:,} rows; send it in parts")
    if not any(map(table.has, ("time", "date", "day"))):
        raise UsageError(f"{path}: no column says when; name one 'time'")
    table = _convert_typed_levels(table, display)
    heading = table.headings["level"]
    titles = read_titles(sheet.titles, sheet.layout.headings, heading)
    selection = select_rows(table, titles, None, None)
    stated = heading.unit or heading.remark or titles.units or selection.parameter.unit
    has_unit = bool(stated) or any(row.cells.get("unit") for row in selection.rows)
    if not has_unit and all(re.fullmatch(r"-?\d{2,}", r.cells["level"]) for r in selection.rows):
        raise UsageError(f"{path}: whole numbers may be cm or mm; give --unit")
    scales = find_scales(table, titles, selection, None if has_unit else display.unit)
    found = read_values(table, selection.rows, scales, titles.no_values)
    levels = [(row, level.known_m) for row, level in found if level.known_m is not None]
    if not levels:
        raise UsageError(f"{path}: no row has a level; is it the right file?")
    try:
        named = [read_zone(one, display.zone) for one in titles.zones]
        noted = [find_zone(one, display.zone, any_case=False) for one in titles.time_notes]
    except ValueError as error:
        raise UsageError(f"{path}: in its title lines, {error}; give --timezone") from None
    zone = next(filter(None, [*named, *noted, selection.parameter.zone]), display.zone)
    times, notes = _read_certain_times(table, [row for row, _ in levels], zone), _read_notes(sheet)
    return [
        StaffRow(time, round(level_m, 6), notes.get(row.line, ""))
        for time, (row, level_m) in zip(times, levels, strict=True)
    ]


def _convert_typed_levels(table: Table, display: Display) -> Table:
    """Convert the levels to metres if each names its own unit, as in a field book."""
    rows = [row for row in table.rows if row.cells["level"]]
    if table.has("unit") or not all(re.fullmatch(_WITH_UNIT, row.cells["level"]) for row in rows):
        return table
    converted = []
    for row in rows:
        try:
            level_m = parse_level(row.cells["level"], display)
        except ValueError as error:
            raise table.error(row, "level", str(error)) from None
        converted.append(Row(row.line, {**row.cells, "level": f"{level_m:.6f}"}))
    headings = {**table.headings, "level": replace(table.headings["level"], unit="m")}
    return replace(table, headings=headings, rows=tuple(converted))


def _read_certain_times(table: Table, rows: list[Row], zone: tzinfo) -> list[datetime]:
    """Refuse a local time in a repeated hour: visits are too few for their order to settle it."""
    times = read_times(table, rows, zone, lambda: zone)
    elsewhere = read_times(table, rows, zone, lambda: _ODD_ZONE)  # only local times differ
    for row, time, other in zip(rows, times, elsewhere, strict=True):
        if time != other and (problem := _explain_clock_change(time.astimezone(zone))):
            raise UsageError(f"{table.path}, line {row.line}: {problem}")
    return times


def _read_notes(sheet: Sheet) -> dict[int, str]:
    """Return each line's note. With no header, that is a last cell that is a phrase."""
    if not sheet.layout.has_header:
        last = {line.number: line.cells[-1] for line in sheet.lines if len(line.cells) > 2}
        return {number: cell for number, cell in last.items() if re.search(r"[^\W\d]{3}", cell)}
    headings = sheet.layout.headings
    columns = [index for index, one in enumerate(headings) if _NOTE_HEADING.match(one.text)]
    return {
        line.number: " ".join(line.cells[index] for index in columns if index < len(line.cells))
        for line in sheet.lines
    }
