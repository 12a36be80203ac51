"""The overview of all stations, and the alarm history."""

import asyncio
import secrets
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from jinja2 import Environment
from markupsafe import Markup

from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.records import StationView
from floodeye.web.centre.context import (
    Centre,
    CentreContext,
    CentreHealth,
    count_conditions,
)
from floodeye.web.centre.margins import find_margin
from floodeye.web.centre.sparkline import draw_sparkline
from floodeye.web.centre.wording import format_age
from floodeye.web.rendering import render

_POLL_S = 0.25
_HISTORY_ENTRIES = 200

router = APIRouter()


def add_overview(app: FastAPI) -> None:
    """Add the overview and the history to the centre's application."""
    app.state.templates.filters |= {"margin": find_margin, "sparkline": draw_sparkline}
    app.state.overview = OverviewCache(app.state.templates)
    app.state.centre.store.start_loading_recent()
    app.include_router(router)


@dataclass(frozen=True)
class OverviewNews:
    """What changed on the overview after some cursor. `summary` and `order` are None if not."""

    cursor: str
    title: str
    summary: Markup | None
    rows: dict[str, Markup]
    order: list[str] | None


@dataclass(frozen=True)
class _Fragment:
    arguments: tuple[object, ...]
    html: Markup
    serial: int  # of the request at which it was rendered


class OverviewCache:
    """The overview as fragments of HTML, so that an open page fetches only those that changed.

    All visitors share it, so no fragment may depend on one. It never waits on the database.
    """

    def __init__(self, templates: Environment) -> None:
        self._macros: Any = templates.get_template("pieces.html").module
        self._lock = threading.Lock()
        self._run, self._serial = secrets.token_hex(4), 0  # a cursor is void after a restart
        self._rows: dict[str, _Fragment] = {}
        self._summary: _Fragment | None = None
        self._order: tuple[list[str], int] = ([], 0)

    def news(
        self, views: Sequence[StationView], health: CentreHealth, now: datetime, cursor: str = ""
    ) -> OverviewNews:
        """Return what has changed since `cursor`, or everything if the cursor is unknown."""
        counts = count_conditions(views)
        summary = counts, len(views), sum(map(_count_unacknowledged, views)), health
        with self._lock:
            since = self._parse_cursor(cursor)
            self._serial += 1
            self._summary = self._render(self._summary, self._macros.summary, *summary)
            self._rows = {view.id: self._render_row(view, now) for view in views}
            if list(self._rows) != self._order[0]:
                self._order = (list(self._rows), self._serial)
            return OverviewNews(
                cursor=f"{self._run}-{self._serial}",
                title=_write_title(counts, health),
                summary=self._summary.html if self._summary.serial > since else None,
                rows={name: row.html for name, row in self._rows.items() if row.serial > since},
                order=self._order[0] if self._order[1] > since else None,
            )

    def _parse_cursor(self, cursor: str) -> int:
        run, _, serial = cursor.partition("-")
        return int(serial[:18]) if run == self._run and serial.isdecimal() else -1

    def _render_row(self, view: StationView, now: datetime) -> _Fragment:
        heard = format_age(view.last_heard, now)
        ages = [format_age(gauge.last.time, now) for gauge in view.gauges]
        return self._render(self._rows.get(view.id), self._macros.row, view, heard, ages)

    def _render(
        self, old: _Fragment | None, macro: Callable[..., Markup], *arguments: object
    ) -> _Fragment:
        if old and old.arguments == arguments:
            return old
        return _Fragment(arguments, macro(*arguments), self._serial)


def _count_unacknowledged(view: StationView) -> int:
    alarms = (*view.raised, view.silence)
    return sum(not one.acknowledged_by for one in alarms if one) + len(view.unexplained)


def _write_title(counts: dict[str, int], health: CentreHealth) -> str:
    """Sum the overview up for a tab in the background."""
    if not health.collecting:
        return "Not collecting"
    parts = [f"{counts[c]} {c}" for c in ("emergency", "warning", "silent", "watch") if counts[c]]
    if health.failing:
        parts.append("notices failing")
    return ", ".join(parts) or "Overview"


def _get_news(request: Request, centre: CentreContext, cursor: str = "") -> OverviewNews:
    cache: OverviewCache = request.app.state.overview
    return cache.news(centre.store.overview(), centre.health(), datetime.now(UTC), cursor)


@router.get("/")
def show_overview(request: Request, centre: Centre) -> Response:
    """Show every station, worst first."""
    news, retired = _get_news(request, centre), centre.store.overview(retired=True)
    return render(request, "overview.html", news=news, retired=retired)


@router.get("/news")
async def poll_overview(request: Request, centre: Centre, cursor: str = "") -> Response:
    """Return the overview's changes after a short wait.

    The server sets the pace, because a browser slows the timers of a tab in the background.
    """
    await asyncio.sleep(_POLL_S)
    news = await run_in_threadpool(_get_news, request, centre, cursor)
    return JSONResponse(vars(news) | {"time": f"{datetime.now(UTC):%H:%M:%S} UTC"})


@router.get("/history")
def show_history(request: Request, centre: Centre) -> Response:
    """Show the latest alarm entries of all stations."""
    entries = None
    with suppress(CentreDatabaseError):  # the page says that the database does not answer
        entries = centre.store.history(limit=_HISTORY_ENTRIES)
    return render(request, "history.html", entries=entries, health=centre.health())
