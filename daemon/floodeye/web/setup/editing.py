"""Change single values of a TOML document, and leave its comments where they are."""

import re
import secrets
import tomllib
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import Array, Table

Rows = list[list[float]]
_ROW = re.compile(r"\[[^\[\]]+\]")
_NOTES = {
    "timezone": "of the camera's clock",
    "source": "an address, a device, or the folder that pictures arrive in",
    "reference": "every pixel below is given in this picture",
    "time_format": "how file names give the time",
    "calibration": "the lens, and where the camera stands",
    "password_file": "holds the password alone; keep it private",
    "region": "corners as x, y: where the waterline is sought",
    "marks": "x, y, level in metres",
    "points": "easting, northing, height in metres",
    "reference_level_m": "of the water in the reference picture",
    "bank_bearing_deg": "the bank's direction, from grid north",
    "severity": "watch, warning or emergency",
    "window_s": "the rate is taken over this long",
    "horizon_s": "how far ahead to warn",
    "every_s": "seconds between measurements",
    "fast_every_s": "while an alarm is raised or the level moves quickly",
    "url": "the broker; mqtts:// is encrypted",
}


def entry(document: Mapping[str, Any], section: str, id_: str) -> Any:
    """The table of `[[section]]` with this id, or None."""
    return next((one for one in document.get(section, []) if one.get("id") == id_), None)


def ensured(document: Any, section: str, id_: str | None = None) -> Any:
    """The table `[section]`, or that of `[[section]]` with this id, added if it is missing."""
    if id_ is None:
        if section not in document:
            document[section] = tomlkit.table()
        return document[section]
    if entry(document, section, id_) is None:
        if section not in document:
            document[section] = tomlkit.aot()
        inline = isinstance(document[section], Array)
        table: Any = tomlkit.inline_table() if inline else tomlkit.table()
        table["id"] = id_
        document[section].append(table)
    return entry(document, section, id_)


def assign(table: Any, **values: Any) -> None:
    """None removes a key. A value that is already so keeps its spelling."""
    for key, value in values.items():
        if value is None:
            table.pop(key, None)
        elif key not in table or table[key] != value:
            _set(table, key, value)


def without(text: str, section: str, id_: str) -> str:
    """Comments under an entry mostly introduce the next, and tomlkit would drop them with it."""
    document: Any = tomlkit.parse(text)
    table, marker = entry(document, section, id_), secrets.token_hex(8)
    if isinstance(table, Table):
        _empty(table, marker)
    elif table is not None:
        document[section].remove(table)
    lines = tomlkit.dumps(document).splitlines(keepends=True)
    return "".join(line for line in lines if marker not in line)


def _empty(table: Table, marker: str) -> None:
    table.comment(marker)
    for key, value in list(table.items()):
        if isinstance(value, Table) and not value.is_super_table():
            _empty(value, marker)
        else:
            del table[key]


def _set(table: Any, key: str, value: Any) -> None:
    note = _NOTES.get(key) if key not in table and isinstance(table, Table) else None
    if isinstance(value, list):
        old = table[key].as_string() if key in table else f"[  # {note}" if note else ""
        table[key] = tomlkit.array(_rows_text(value, old))
    else:
        table[key] = value
        if note:
            table[key].comment(note)


def _rows_text(rows: Rows, old: str) -> str:
    """A row a line. A comment follows its row, also when that moves, and outlives it."""
    heading, beside, loose = "", dict[int, str](), []
    before: Rows = []
    count = len(_ROW.findall(re.sub(r"#.*", "", old)))
    for number, line in enumerate(old.split("\n")):
        code, sign, comment = line.partition("#")
        found = [tomllib.loads(f"row = {row}")["row"] for row in _ROW.findall(code)]
        before += found
        if not sign:
            continue
        if found and (found[-1] in rows or count == len(rows)):
            index = rows.index(found[-1]) if found[-1] in rows else len(before) - 1
            beside[index] = f"{beside.get(index, '')}  #{comment}"
        elif number == 0:
            heading = f"  #{comment}"
        else:
            loose.append(f"  #{comment}")
    lines = [f"  {row},{beside.get(index, '')}" for index, row in enumerate(rows)]
    return "\n".join([f"[{heading}", *loose, *lines, "]"])
