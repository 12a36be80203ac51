"""The overview as pieces of HTML, so that an open page fetches only those that changed."""

import secrets
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

from jinja2 import Environment
from markupsafe import Markup

from floodeye.centre.records import StationView
from floodeye.web.centre.health import Health
from floodeye.web.centre.wording import CONDITIONS, age


def counts(views: Sequence[StationView]) -> dict[str, int]:
    """By condition. A silent station with an alarm raised counts under both."""
    found = Counter(view.condition for view in views)
    found["silent"] = sum(view.silence is not None for view in views)
    return {condition: found[condition] for condition in CONDITIONS}


def unacknowledged(view: StationView) -> int:
    silences = bool(view.silence and not view.silence.acknowledged_by)
    return sum(not one.acknowledged_by for one in view.raised) + len(view.unexplained) + silences


@dataclass(frozen=True)
class _Piece:
    source: object
    html: Markup
    serial: int


@dataclass(frozen=True)
class News:
    """What changed after some cursor. `order` is None if it did not."""

    cursor: str
    title: str
    summary: Markup | None
    rows: dict[str, Markup]
    order: list[str] | None


class Overview:
    """Shared by all visitors, so no piece holds anything of one. It never waits on the database."""

    def __init__(self, templates: Environment) -> None:
        self._macros: Any = templates.get_template("pieces.html").module
        self._lock = threading.Lock()
        self._run, self._serial = secrets.token_hex(4), 0  # a cursor dies with the process
        self._rows: dict[str, _Piece] = {}
        self._summary: _Piece | None = None
        self._order: tuple[list[str], int] = ([], 0)

    def news(
        self, views: Sequence[StationView], health: Health, now: datetime, cursor: str = ""
    ) -> News:
        tally, unseen = counts(views), sum(map(unacknowledged, views))
        facts = (tally, len(views), unseen, health)
        with self._lock:
            since = self._since(cursor)
            self._serial += 1
            self._summary = self._piece(self._summary, facts, partial(self._macros.summary, *facts))
            self._rows = {view.id: self._row(view, now) for view in views}
            if list(self._rows) != self._order[0]:
                self._order = (list(self._rows), self._serial)
            return News(
                cursor=f"{self._run}-{self._serial}",
                title=_title(tally, health),
                summary=self._summary.html if self._summary.serial > since else None,
                rows={name: row.html for name, row in self._rows.items() if row.serial > since},
                order=self._order[0] if self._order[1] > since else None,
            )

    def _since(self, cursor: str) -> int:
        run, _, serial = cursor.partition("-")
        return int(serial[:18]) if run == self._run and serial.isdecimal() else -1

    def _row(self, view: StationView, now: datetime) -> _Piece:
        source = (view, age(view.last_heard, now), [age(g.last.time, now) for g in view.gauges])
        return self._piece(self._rows.get(view.id), source, partial(self._macros.row, *source))

    def _piece(self, old: _Piece | None, source: object, draw: Callable[[], Markup]) -> _Piece:
        return old if old and old.source == source else _Piece(source, draw(), self._serial)


def _title(tally: dict[str, int], health: Health) -> str:
    """For a tab in the background."""
    if not health.collecting:
        return "Not collecting"
    alarms = [f"{tally[c]} {c}" for c in ("emergency", "warning", "silent", "watch") if tally[c]]
    return ", ".join(alarms + ["notices failing"] * bool(health.failing)) or "Overview"
