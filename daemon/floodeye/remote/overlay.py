"""Lay an overlay on the data of a station file. Pure; `overlay_policy` vets the overlay first."""

from copy import deepcopy
from typing import Any

Table = dict[str, Any]

REMOVE = "remove"  # `remove = true` in an entry takes the entry away
UNSET = "unset"  # `unset = ["key"]` in a table takes those keys away
ENTRY_LISTS = ("cameras", "gauges", "rigs", "combined", "alarms")
_OUTLIVE_A_KIND = ("id", "gauge", "severity")


def merge(base: Table, overlay: Table) -> Table:
    """Tables merge by key and lists of entries by `id`; any other value is replaced whole."""
    merged = _merge_table(base, {k: v for k, v in overlay.items() if k not in ENTRY_LISTS})
    for name in ENTRY_LISTS:
        # A local list that is no list is left for validation to report.
        if name in overlay and isinstance(entries := base.get(name, []), list):
            merged[name] = _merge_entries(entries, overlay[name])
    return deepcopy(merged)


def _merge_table(base: object, changes: Table) -> Table:
    table = dict(base) if isinstance(base, dict) else {}
    if "kind" in changes and changes["kind"] != table.get("kind"):
        table = {key: table[key] for key in _OUTLIVE_A_KIND if key in table}
    for key in changes.get(UNSET, ()):
        table.pop(key, None)
    for key, value in changes.items():
        if key not in (UNSET, REMOVE):
            table[key] = _merge_table(table.get(key), value) if isinstance(value, dict) else value
    return table


def _merge_entries(base: list[Any], changes: list[Table]) -> list[Any]:
    """Entries keep their order, and new ones come last."""
    entries = list(base)
    for change in changes:
        same = (
            i for i, e in enumerate(entries) if isinstance(e, dict) and e.get("id") == change["id"]
        )
        at = next(same, len(entries))
        old = entries[at] if at < len(entries) else None
        entries[at : at + 1] = [] if change.get(REMOVE) else [_merge_table(old, change)]
    return entries
