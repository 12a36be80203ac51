"""Change single values of a TOML document with tomlkit, and leave its comments where they are."""

import re
import secrets
import tomllib
from collections.abc import Mapping
from difflib import SequenceMatcher
from typing import Any

import tomlkit
from tomlkit.items import Array, Table

_NEW_KEY_COMMENTS = {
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
    "url_file": "holds the address alone; keep it private",
    "min_severity": "milder alarms are not sent",
    "after_s": "told only if nobody has acknowledged by then",
    "local_timezone": "of the times on pages and in notices",
    "public_url": "where the links in notices lead",
    "url": "the broker; mqtts:// is encrypted",
}
_ROW = re.compile(r"\[[^\[\]]+\]")
_LINE_DIRECTLY_ABOVE_TABLE = re.compile(r"(?m)^([^#\n].*\n)(?=\[\[?[a-z_.]+\]\]?\n)")


def find_entry(document: Mapping[str, Any], section: str, id_: str) -> Any:
    """Return the table of `[[section]]` with this id, or None."""
    return next((one for one in document.get(section, []) if one.get("id") == id_), None)


def ensure_table(parent: Any, name: str) -> Any:
    """Return the table `[name]`, adding it if it is missing."""
    if name not in parent:
        parent[name] = tomlkit.table()
    return parent[name]


def ensure_entry(document: Any, section: str, id_: str) -> Any:
    """Return the table of `[[section]]` with this id, adding it if it is missing."""
    if find_entry(document, section, id_) is None:
        if section not in document:
            document[section] = tomlkit.aot()
        is_inline = isinstance(document[section], Array)
        table: Any = tomlkit.inline_table() if is_inline else tomlkit.table()
        table["id"] = id_
        document[section].append(table)
    return find_entry(document, section, id_)


def assign(table: Any, **values: Any) -> None:
    """Set keys of a table. None removes a key, and an unchanged value keeps its spelling."""
    for key, value in values.items():
        if value is None:
            table.pop(key, None)
        elif key not in table or table[key] != value:
            _set_value(table, key, value)


def delete_entry(text: str, section: str, id_: str) -> str:
    """Return the text without one table of `[[section]]`, but with the comments under it.

    Those mostly introduce the next table, and tomlkit would drop them. So the table is emptied,
    and its headings are marked and then cut from the text.
    """
    document: Any = tomlkit.parse(text)
    table = find_entry(document, section, id_)
    if table is not None and not isinstance(table, Table):
        document[section].remove(table)
    return _dump_without(document, table)


def delete_table(text: str, section: str) -> str:
    """Return the text without `[section]`, but with the comments under it."""
    document = tomlkit.parse(text)
    table = document.get(section)
    if not isinstance(table, Table) or table.is_super_table():
        document.pop(section, None)
    return _dump_without(document, table)


def _dump_without(document: Any, table: object) -> str:
    marker = secrets.token_hex(8)
    if isinstance(table, Table):
        _empty_and_mark(table, marker)
    lines = tomlkit.dumps(document).splitlines(keepends=True)
    return "".join(line for line in lines if marker not in line)


def tidy_additions(before: str, after: str) -> str:
    """Move the lines that an edit added to where a person would have typed them.

    tomlkit adds below a table's last comments, which are about the next table. A key under
    `# [storage]` would join that section on the day that it is uncommented.
    """
    old, new, lines = before.split("\n"), after.split("\n"), list[str]()
    for change, _, _, start, end in SequenceMatcher(None, old, new).get_opcodes():
        added = "\n".join(new[start:end]).strip("\n")
        if change == "insert" and added[:1].strip() and (gap := _find_gap(lines)) is not None:
            lines[gap:gap] = (f"\n{added}" if added.startswith("[") else added).split("\n")
        else:
            lines += new[start:end]
    text = "\n".join(lines)
    has_new_table = text.count("\n[") > before.count("\n[")
    return _LINE_DIRECTLY_ABOVE_TABLE.sub(r"\1\n", text) if has_new_table else text


def _find_gap(lines: list[str]) -> int | None:
    """Return the index of the blank line between the last comments and the keys above them."""
    start = len(lines)
    while start and lines[start - 1].strip()[:1] in ("", "#"):
        start -= 1
    gap = next((index for index in range(start, len(lines)) if not lines[index].strip()), None)
    return gap if start and gap is not None and any(lines[gap:]) else None


def _empty_and_mark(table: Table, marker: str) -> None:
    table.comment(marker)
    for key, value in list(table.items()):
        if isinstance(value, Table) and not value.is_super_table():
            _empty_and_mark(value, marker)
        else:
            del table[key]


def _set_value(table: Any, key: str, value: Any) -> None:
    comment = _NEW_KEY_COMMENTS.get(key) if key not in table and isinstance(table, Table) else None
    if isinstance(value, list):
        old = table[key].as_string() if key in table else f"[  # {comment}" if comment else ""
        table[key] = tomlkit.array(_format_rows(value, old))
    else:
        table[key] = value
        if comment:
            table[key].comment(comment)


def _format_rows(rows: list[list[float]], old: str) -> str:
    """Write an array with one row a line, and with the comments of its `old` text.

    A comment follows its row, also when that is moved or changed, and stays when it is deleted.
    """
    heading, beside, loose = "", dict[int, str](), []
    old_rows: list[list[float]] = []
    is_same_length = len(_ROW.findall(re.sub(r"#.*", "", old))) == len(rows)
    for number, line in enumerate(old.split("\n")):
        code, has_comment, comment = line.partition("#")
        found = [tomllib.loads(f"row = {row}")["row"] for row in _ROW.findall(code)]
        old_rows += found
        if not has_comment:
            continue
        if found and (found[-1] in rows or is_same_length):
            index = rows.index(found[-1]) if found[-1] in rows else len(old_rows) - 1
            beside[index] = f"{beside.get(index, '')}  #{comment}"
        elif number == 0:
            heading = f"  #{comment}"
        else:
            loose.append(f"  #{comment}")
    lines = [f"  {row},{beside.get(index, '')}" for index, row in enumerate(rows)]
    return "\n".join([f"[{heading}", *loose, *lines, "]"])
