"""The public page, its JSON and its CAP feed. See docs/public.md.

Every answer is the same for all visitors, and comes from a `PageCache`. The pages load nothing
from outside their own path, so a proxy need pass on only that.
"""

import json
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response

from floodeye.alarms.cap import Alert, to_atom, to_xml
from floodeye.centre.corrections import list_rejecting_stations
from floodeye.centre.database import CentreDatabaseError
from floodeye.centre.public_alerts import AlertChain
from floodeye.centre.public_config import PublicSection
from floodeye.centre.records import SnapshotInfo, StationView
from floodeye.display import Site, make_site
from floodeye.readings import utc_text
from floodeye.web.cache import FRESH_S, Document, PageCache, UnavailableError
from floodeye.web.centre.context import PUBLIC_PATH, CentreContext
from floodeye.web.centre.public_summary import (
    STATES,
    PublicStation,
    draw_hydrograph,
    summarise,
    word_alert,
)

SPANS = {
    "24h": ("24 hours", timedelta(days=1)),
    "7d": ("7 days", timedelta(days=7)),
    "30d": ("30 days", timedelta(days=30)),
}
MAX_PICTURE_AGE = timedelta(hours=24)
_SHARED = Path(__file__).parents[1] / "static"
_ASSETS = {
    "page.css": (
        "text/css",
        [
            _SHARED / "floodeye.css",
            _SHARED / "hydrograph.css",
            Path(__file__).parent / "static/public.css",
        ],
    ),
    "page.js": ("text/javascript", [_SHARED / "floodeye.js"]),
    "icon.svg": ("image/svg+xml", [_SHARED / "icon.svg"]),
}
_ANYONE = {"Access-Control-Allow-Origin": "*", "Cross-Origin-Resource-Policy": "cross-origin"}
_NOT_KEPT = {"Cache-Control": "no-store"}


class PublicSite:
    """Makes the public documents. Its `make_` methods run on the cache's one thread."""

    def __init__(self, app: FastAPI, section: PublicSection) -> None:
        self._centre: CentreContext = app.state.centre
        self._app, self._store, self.section = app, self._centre.store, section
        self._caps = {station: section.cap_of(station) for station in section.stations}
        self._chains = {station: AlertChain(station, cap) for station, cap in self._caps.items()}
        self.cache = PageCache()
        self.not_found = self._render("public.html", trouble="There is no such page.")
        self.busy = self._render(
            "public.html", trouble="The levels cannot be shown just now. Try again in a minute."
        )

    async def answer(
        self, request: Request, key: Hashable, make: Callable[[], Document | None]
    ) -> Response:
        """Answer with a document from the cache, or that there is none."""
        return await self.respond(request, self.cache.get(key, make))

    async def respond(
        self, request: Request, pending: Awaitable[Document | None], keep_s: float = FRESH_S
    ) -> Response:
        """Answer with a document once it is made. Browsers and proxies may keep it for `keep_s`."""
        try:
            document = await pending
        except UnavailableError:
            return self.busy.respond(request, 503, _NOT_KEPT | {"Retry-After": "10"})
        if document is None:
            return self.refuse(request)
        return document.respond(request, 200, _ANYONE | {"Cache-Control": f"max-age={keep_s:g}"})

    def refuse(self, request: Request) -> Response:
        """Answer that there is no such page, alike for all that is unknown or not listed."""
        return self.not_found.respond(request, 404, _NOT_KEPT)

    def make_index(self) -> Document:
        """Make the page of all stations."""
        return self._render("public.html", trouble=None, stations=self._summarise_all())

    def make_json(self) -> Document:
        """Make the JSON of all stations."""
        stations = [one.payload() for one in self._summarise_all()]
        body = {"time": utc_text(datetime.now(UTC)), "stations": stations}
        return Document.make(json.dumps(body, separators=(",", ":")), "application/json")

    def make_page(self, station: str, span: str) -> Document:
        """Make one station's page."""
        view, now = self._store.station(station), datetime.now(UTC)
        plot, is_corrected = (
            draw_hydrograph(self._store.database, view, SPANS[span][1], now)
            if view
            else (None, False)
        )
        return self._render(
            "public_station.html",
            station=self._summarise(station),
            instruction=self._caps[station].instruction,
            picture=self._find_picture(view),
            plot=plot,
            is_corrected=is_corrected,
            span=span,
            spans=SPANS,
        )

    def make_picture(self, station: str) -> Document | None:
        """Return a station's newest picture, if it may be shown."""
        picture = self._find_picture(self._store.station(station))
        jpeg = picture and self._store.snapshot(station, picture.camera)
        return Document.make(jpeg, "image/jpeg") if jpeg else None

    def make_feed(self) -> tuple[Document, dict[str, Callable[[], bytes]]]:
        """Make the Atom feed, and with it a writer of each of its messages, by identifier."""
        now, web = datetime.now(UTC), self._centre.config.web
        home = f"{web.public_url or self._app.state.access.link_url}{PUBLIC_PATH}"
        alerts: list[Alert] = []
        for station, chain in self._chains.items():
            if view := self._store.station(station):
                chain.update(self._store.database, view, now)
                about = view.site, self._caps[station], f"{home}/stations/{station}"
                alerts += [replace(a, public=word_alert(a, *about)) for a in chain.list_recent(now)]
        author = self.section.cap.sender_name or self.section.title
        feed = to_atom(alerts, self.section.title, author, home, now)
        writers: dict[str, Callable[[], bytes]] = {
            one.identifier: partial(to_xml, one, self._caps[one.event["station"]]) for one in alerts
        }
        return Document.make(feed, "application/atom+xml"), writers

    def _find_picture(self, view: StationView | None) -> SnapshotInfo | None:
        if view is None or view.id not in self.section.pictures or view.retired_by:
            return None
        since = datetime.now(UTC) - MAX_PICTURE_AGE
        recent = [one for one in view.pictures if min(one.time, one.received) >= since]
        return max(recent, key=lambda one: one.time, default=None)

    def _summarise_all(self) -> list[PublicStation]:
        """List those with an alarm first, and the rest as the file does."""
        unknown = STATES.index("unknown")
        rejecting: set[str] = set()
        with suppress(CentreDatabaseError):  # one query, rather than one for each station
            rejecting = list_rejecting_stations(self._store.database)
        stations = (self._summarise(one, one in rejecting) for one in self.section.stations)
        return sorted(stations, key=lambda one: min(STATES.index(one.state), unknown))

    def _summarise(self, station: str, has_rejections: bool = True) -> PublicStation:
        view = self._store.station(station)
        return (
            summarise(self._store.database if has_rejections else None, view)
            if view
            else PublicStation(station, self._find_site(station))
        )

    def _find_site(self, station: str) -> Site:
        """Return how the centre's file names a station that has never been heard."""
        entry = next((one for one in self._centre.config.stations if one.id == station), None)
        return make_site(station, **(entry.site_keys() if entry else {}))

    def _render(self, template: str, **values: Any) -> Document:
        common = {"home": PUBLIC_PATH, "title": self.section.title, "contact": self.section.contact}
        page = self._app.state.templates.get_template(template)
        return Document.make(page.render(common | values, now=datetime.now(UTC)), "text/html")


async def _get_site(request: Request) -> PublicSite:
    site: PublicSite = request.app.state.public
    return site


Public = Annotated[PublicSite, Depends(_get_site)]
router = APIRouter(prefix=PUBLIC_PATH)
# Every route is a coroutine, so that none takes a thread from the officers' pool.
_route = partial(router.api_route, methods=["GET", "HEAD"])


def add_public(app: FastAPI) -> None:
    """Add the routes to the centre's application, if its file has `[public]`."""
    if section := app.state.centre.config.public:
        app.state.public = PublicSite(app, section)
        app.include_router(router)


@_route("")
@_route("/")
async def show_index(request: Request, site: Public) -> Response:
    """Show every listed station."""
    return await site.answer(request, "index", site.make_index)


@_route("/stations.json")
async def show_json(request: Request, site: Public) -> Response:
    """Give every listed station to a program."""
    return await site.answer(request, "json", site.make_json)


@_route("/stations/{station}")
async def show_station(request: Request, site: Public, station: str, span: str = "") -> Response:
    """Show one station with its hydrograph."""
    if station not in site.section.stations:
        return site.refuse(request)
    span = span if span in SPANS else next(iter(SPANS))
    return await site.answer(request, (station, span), partial(site.make_page, station, span))


@_route("/stations/{station}/picture.jpg")
async def show_picture(request: Request, site: Public, station: str) -> Response:
    """Give a station's newest picture."""
    if station not in site.section.pictures:
        return site.refuse(request)
    return await site.answer(request, (station, "picture"), partial(site.make_picture, station))


@_route("/cap.atom")
async def show_feed(request: Request, site: Public) -> Response:
    """Give the Atom feed of CAP messages."""

    async def find_feed() -> Document:
        return (await site.cache.get("feed", site.make_feed))[0]

    return await site.respond(request, find_feed())


@_route("/cap/{identifier}.xml")
async def show_alert(request: Request, site: Public, identifier: str) -> Response:
    """Give one CAP message of the feed."""

    async def find_alert() -> Document | None:
        write = (await site.cache.get("feed", site.make_feed))[1].get(identifier)
        return Document.make(write(), "application/cap+xml") if write else None

    return await site.respond(request, find_alert())


@_route("/assets/{name}")
async def show_asset(request: Request, site: Public, name: str) -> Response:
    """Give the stylesheet, the script or the icon."""
    if name not in _ASSETS:
        return site.refuse(request)
    media_type, paths = _ASSETS[name]

    def read() -> Document:
        return Document.make(b"".join(path.read_bytes() for path in paths), media_type)

    return await site.respond(request, site.cache.get(name, read), keep_s=3600)


@_route("{rest:path}")
async def refuse_others(request: Request, site: Public) -> Response:
    """Answer for all else that starts as the public path does, since that needs no login."""
    return site.refuse(request)
