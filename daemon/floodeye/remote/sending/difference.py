"""What changes between two overlays, a key a line."""

import json
from collections.abc import Iterator

from floodeye.remote.overlay import ENTRY_LISTS, Table
from floodeye.remote.overlay_files import ATTACHMENT


def settings(overlay: Table) -> dict[str, str]:
    """Each value of a vetted overlay, by a key like `alarms[high].level_m`."""
    found: dict[str, str] = {}
    for name, section in overlay.items():
        for table in section if name in ENTRY_LISTS else [section]:
            found.update(_flatten(f"{name}[{table['id']}]" if name in ENTRY_LISTS else name, table))
    return found


def reported(config: Table | None) -> dict[str, str]:
    """The same for the `config` of a `config/state`, which may have any shape."""
    try:
        return settings(config or {})
    except (KeyError, TypeError):
        return {}


def difference(old: Table, new: Table, running: Table | None = None) -> list[str]:
    """`running` is what the station reports, and only adds remarks."""
    now = reported(running)
    before, after = settings(old), settings(new)
    lines = []
    for key in sorted(before | after):
        if key not in before:
            lines.append(f"+ {key} = {after[key]}{_remark(key, now)}")
        elif key not in after:
            lines.append(f"- {key} = {before[key]}  (back to the station's own file)")
        elif before[key] != after[key]:
            lines.append(f"~ {key} = {before[key]} -> {after[key]}")
    return lines


def _remark(key: str, now: dict[str, str]) -> str:
    if key in now:
        return f"  (now {now[key]})"
    entry, bracket, _ = key.partition("]")
    if now and bracket and not any(known.startswith(entry + bracket) for known in now):
        return "  (the station has no entry with this id)"
    return ""


def _flatten(place: str, value: object) -> Iterator[tuple[str, str]]:
    if not isinstance(value, dict):
        yield place, json.dumps(value, ensure_ascii=False)
    elif ATTACHMENT in value:
        yield place, f"attached file {value[ATTACHMENT]!s:.12}"
    else:
        for key, part in value.items():
            if key != "id":
                yield from _flatten(f"{place}.{key}", part)
