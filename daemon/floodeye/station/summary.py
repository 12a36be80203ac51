"""Readings as the status gives them: short, because it is sent all year."""

from collections.abc import Mapping
from typing import Any

_KEPT = ("seq", "time", "level_m", "range", "quality", "reasons", "time_suspect")


def gauge_summaries(latest: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """`latest` has, by gauge, the payloads of its `last` and `last_good` readings, or None."""
    return {
        gauge: {which: _short(readings[which]) for which in ("last", "last_good")}
        for gauge, readings in latest.items()
    }


def _short(reading: Mapping[str, Any] | None) -> dict[str, Any] | None:
    return None if reading is None else {key: reading[key] for key in _KEPT if key in reading}
