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
from floodeye.centre.records import CENTRE, GaugeView, StationView
from floodeye.display import make_site
from floodeye.readings import utc_text
from floodeye.web.centre.context import (
    Centre,
    CentreContext,
    CentreHealth,
    count_conditions,
)
from floodeye.web.centre.history import condense_history
from floodeye.web.centre.map import add_map, allow_tiles
from floodeye.web.centre.margins import find_margin
from floodeye.web.centre.sparkline import draw_sparkline
from floodeye.web.centre.thumbnails import add_thumbnails, find_thumbnail
from floodeye.web.centre.wording import format_age
from floodeye.web.rendering import render

POLL_S = 0.25
_HISTORY_ENTRIES = 300
_FIRST_ROWS = 100  # the page fetches the others once it is shown

router = APIRouter()


def add_overview(app: FastAPI) -> None:
    """Add the overview, its map and the history to the centre's application."""
    centre: CentreContext = app.state.centre
    filters = {"margin": find_margin, "sparkline": draw_sparkline, "condense": condense_history}
    app.state.templates.filters |= filters
    app.state.overview = OverviewCache(app.state.templates)
    centre.store.start_loading_recent()
    add_map(app, centre.config.map)
    add_thumbnails(app)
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
class _Summary:
    counts: dict[str, int]
    total: int
    unacknowledged: int
    ringing: int  # those of them that are a warning or worse
    all_simulated: bool
    health: CentreHealth

    @property
    def title(self) -> str:
        """The overview in a few words, for a tab in the background."""
        if not self.health.collecting:
            return "Not collecting"
        alarming = "emergency", "warning", "silent", "watch"
        parts = [f"{self.counts[one]} {one}" for one in alarming if self.counts[one]]
        if self.health.failing:
            parts.append("notices failing")
        return ", ".join(parts) or "Overview"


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
        self._partial_polls = 0  # in a row
        self._summary: _Fragment | None = None
        self._order: tuple[list[str], int] = ([], 0)

    def news(
        self, views: Sequence[StationView], health: CentreHealth, now: datetime, cursor: str = ""
    ) -> OverviewNews:
        """Return what has changed since `cursor`, or everything if the cursor is unknown."""
        summary = _summarise(views, health)
        with self._lock:
            since = self._parse_cursor(cursor)
            self._serial += 1
            self._summary = self._render(self._summary, self._macros.summary, now, summary)
            self._rows = self._render_rows(views, summary, now)
            if (order := [view.id for view in views]) != self._order[0]:
                self._order = (order, self._serial)
            return OverviewNews(
                cursor=f"{self._run}-{self._serial}",
                title=summary.title,
                summary=self._summary.html if self._summary.serial > since else None,
                rows={name: row.html for name, row in self._rows.items() if row.serial > since},
                order=self._order[0] if self._order[1] > since else None,
            )

    def first_news(
        self, views: Sequence[StationView], health: CentreHealth, now: datetime
    ) -> OverviewNews:
        """Return what a page starts with: of many stations the worst, and then no cursor."""
        if len(views) <= _FIRST_ROWS:
            return self.news(views, health, now)
        summary = _summarise(views, health)
        rows = {v.id: self._render_row(v, summary, now).html for v in views[:_FIRST_ROWS]}
        return OverviewNews("", summary.title, self._macros.summary(now, summary), rows, None)

    def _parse_cursor(self, cursor: str) -> int:
        run, _, serial = cursor.partition("-")
        return int(serial[:18]) if run == self._run and serial.isdecimal() else -1

    def _render_rows(
        self, views: Sequence[StationView], summary: _Summary, now: datetime
    ) -> dict[str, _Fragment]:
        """Return the rows. If most need rendering, the calmer wait for up to two more requests."""
        allowed = len(views) if self._partial_polls >= 2 else max(len(views) // 3, _FIRST_ROWS)
        rows = {}
        for view in views:
            rows[view.id] = row = self._render_row(view, summary, now)
            allowed -= row.serial == self._serial
            if not allowed:
                break
        self._partial_polls = self._partial_polls + 1 if len(rows) < len(views) else 0
        return rows

    def _render_row(self, view: StationView, summary: _Summary, now: datetime) -> _Fragment:
        if view.contact in ("online", "sleeping"):
            times = [_get_time_taken(gauge) for gauge in view.gauges]
            oldest = min(times, default=view.last_heard)
            age = ("asleep, " if view.contact == "sleeping" else "") + format_age(oldest, now)
        elif view.last_heard:
            age = f"last heard {view.site.display.clock(view.last_heard, now)}"
        else:
            age = "not heard live"
        tag = view.simulated and not summary.all_simulated
        day = now.astimezone(view.site.display.zone).day if view.incidents else None
        arguments = view, age, find_thumbnail(view, now), tag
        return self._render(self._rows.get(view.id), self._macros.row, now, *arguments, day=day)

    def _render(
        self,
        old: _Fragment | None,
        macro: Callable[..., Markup],
        now: datetime,
        *arguments: object,
        day: int | None = None,
    ) -> _Fragment:
        """Call the macro if its arguments have changed, or the `day` on which its times depend."""
        if old and old.arguments == (day, *arguments):
            return old
        return _Fragment((day, *arguments), macro(now, *arguments), self._serial)


def _summarise(views: Sequence[StationView], health: CentreHealth) -> _Summary:
    waiting = [one.severity for view in views for one in view.incidents if not one.acknowledged_by]
    return _Summary(
        counts=count_conditions(views),
        total=len(views),
        unacknowledged=len(waiting),
        ringing=sum(severity != "watch" for severity in waiting),
        all_simulated=bool(views) and all(view.simulated for view in views),
        health=health,
    )


def _get_time_taken(gauge: GaugeView) -> datetime:
    """Return a reading's time, or its arrival if the station's clock is in doubt."""
    level = gauge.last
    is_doubtful = level.time_suspect or level.simulated
    return gauge.received if is_doubtful else min(level.time, gauge.received)


@router.get("/")
def show_overview(request: Request, centre: Centre) -> Response:
    """Show every station, worst first."""
    cache: OverviewCache = request.app.state.overview
    page = render(
        request,
        "overview.html",
        news=cache.first_news(centre.store.overview(), centre.health(), datetime.now(UTC)),
        retired=centre.store.overview(retired=True),
        map=centre.config.map,
        zone=centre.config.display.timezone,
    )
    return allow_tiles(page, centre.config.map)


@router.get("/news")
async def poll_overview(request: Request, centre: Centre, cursor: str = "") -> Response:
    """Return the overview's changes after a short wait.

    The server sets the pace, because a browser slows the timers of a tab in the background.
    """
    await asyncio.sleep(POLL_S)
    return await run_in_threadpool(_answer_poll, request.app.state.overview, centre, cursor)


def _answer_poll(cache: OverviewCache, centre: CentreContext, cursor: str) -> Response:
    now = datetime.now(UTC)
    news = cache.news(centre.store.overview(), centre.health(), now, cursor)
    return JSONResponse(vars(news) | {"time": utc_text(now)})


@router.get("/history")
def show_history(request: Request, centre: Centre) -> Response:
    """Show the latest incidents of all stations."""
    entries = None
    with suppress(CentreDatabaseError):  # the page says that the database does not answer
        entries = centre.store.history(limit=_HISTORY_ENTRIES)
    views = (centre.store.station(entry.station) for entry in entries or ())
    sites = {view.id: view.site for view in views if view}
    sites[CENTRE] = make_site("This centre", local_timezone=centre.config.display.timezone)
    return render(request, "history.html", entries=entries, sites=sites, health=centre.health())
