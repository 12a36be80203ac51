"""Record every change in the audit log, and show that log as a page, as JSON and as CSV."""

from collections import Counter
from datetime import UTC, datetime, tzinfo
from http import HTTPStatus
from itertools import chain, islice
from typing import Annotated, Any
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from floodeye.centre.audit import AuditEntry, AuditFilter, AuditLog, Outcome
from floodeye.errors import UsageError
from floodeye.formats.export import format_csv_line, parse_period
from floodeye.readings import utc_text
from floodeye.web.access import MAX_NAME_LENGTH
from floodeye.web.centre.context import API, Centre, CentreContext
from floodeye.web.credentials import NO_ACCOUNT
from floodeye.web.guard import SAFE_METHODS, Administrator
from floodeye.web.rendering import render

PAGE_ENTRIES = 50
MAX_ENTRIES = 1000
COLUMNS = ("number", "time", "person", "via", "address", "station", "action", "outcome", "reason")
_CSV_CHUNK_LINES = 500
_Text = Annotated[str, Query(max_length=128)]
_Before = Annotated[int | None, Query(ge=0, lt=2**63)]

router = APIRouter()


def add_audit(app: FastAPI) -> None:
    """Add the audit log to the centre's application, as `app.state.audit`."""
    app.state.audit = AuditLog(app.state.centre.store.database)
    app.add_middleware(AuditMiddleware, log=app.state.audit)
    app.include_router(router)


class AuditMiddleware:
    """Records each change and failed login. It is outside the guard, so it sees refusals too."""

    def __init__(self, app: ASGIApp, log: AuditLog) -> None:
        self._app, self._log = app, log

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_answered = scope["type"] != "http"

        async def record_and_send(message: Message) -> None:
            nonlocal is_answered
            if message["type"] == "http.response.start":
                is_answered = True
                self._record(scope, message["status"])
            await send(message)

        try:
            await self._app(scope, receive, record_and_send)
        finally:
            if not is_answered:
                self._record(scope, 500)

    def _record(self, scope: Scope, status: int) -> None:
        state = scope.get("state", {})
        visitor, claimed = state.get("visitor"), state.get("failed_login")
        if claimed is None and scope["method"] in SAFE_METHODS:
            return
        outcome: Outcome = "done" if status < 400 else "refused" if status < 500 else "failed"
        action, source = state.get("action") or _name_route(scope), ""
        reason = state.get("error", "")
        if claimed is not None:
            reason = reason if status == HTTPStatus.TOO_MANY_REQUESTS else ""
            person, via, action, outcome = claimed, "", "Failed to log in", "refused"
        elif state.get("actor"):
            person, via = state["actor"], "notice link"
        elif visitor:
            person, via, source = visitor.name, visitor.via, visitor.account or NO_ACCOUNT.strip()
            if not visitor.account:  # also before there are accounts, as one may get this name
                person = person.removesuffix(NO_ACCOUNT) + NO_ACCOUNT
        else:  # a browser with no login is redirected, which does not mean done
            person, via = "", ""
            outcome = "refused" if outcome == "done" and reason else outcome
        station = state.get("station") or scope.get("path_params", {}).get("station", "")
        address = scope["client"][0] if scope.get("client") else ""
        where = station[:MAX_NAME_LENGTH], address[:MAX_NAME_LENGTH]
        entry = AuditEntry(person, via, action, outcome, reason, *where)
        self._log.add(entry, source)
        self._log.flush_soon()


def _name_route(scope: Scope) -> str:
    """Name a request by its route's template, and never by its path, which may hold a secret."""
    template = getattr(scope.get("route"), "path", None)
    return f"{scope['method']} {template}" if template else "Tried to make a change"


def find_zone(centre: CentreContext) -> tzinfo:
    """Return the zone for times of no one station: the centre's, or else that of most stations."""
    if name := centre.config.display.timezone:
        return ZoneInfo(name)
    zones = Counter(view.site.display.zone for view in centre.store.overview())
    return max(sorted(zones, key=str), key=zones.__getitem__, default=UTC)


def _read_filter(
    request: Request,
    centre: Centre,
    _: Administrator,
    person: _Text = "",
    station: _Text = "",
    start: Annotated[str, Query(alias="from", max_length=64)] = "",
    end: Annotated[str, Query(alias="to", max_length=64)] = "",
) -> AuditFilter:
    """Read the query. A time with no offset is local on the pages, and UTC in the API."""
    zone = UTC if request.scope["path"].startswith(API) else find_zone(centre)
    try:
        period = parse_period(start or None, end or None, zone)
    except UsageError as error:
        raise UsageError(str(error).replace("--", "")) from None
    since, until = (None if time is None else int(time.timestamp()) for time in period)
    return AuditFilter(person.strip(), station.strip(), since, until)


_Wanted = Annotated[AuditFilter, Depends(_read_filter)]


@router.get("/audit")
def show_audit(
    request: Request, centre: Centre, wanted: _Wanted, before: _Before = None
) -> Response:
    """Show a page of the log, newest first."""
    entries, older = _fetch_page(request, wanted, PAGE_ENTRIES, before)
    form = {key: request.query_params.get(key, "") for key in ("person", "station", "from", "to")}
    return render(
        request,
        "audit.html",
        entries=entries,
        older=older,
        is_first=before is None,
        form=form,
        query=urlencode({key: value for key, value in form.items() if value}),
        zone=find_zone(centre),
        people=[account.name for account in request.app.state.accounts.list_accounts()],
        names={view.id: view.site.name for view in centre.store.overview()},
    )


@router.get(f"{API}/audit")
def list_audit(
    request: Request,
    wanted: _Wanted,
    before: _Before = None,
    limit: Annotated[int, Query(ge=1, le=MAX_ENTRIES)] = 100,
) -> Response:
    """List a page of the log, newest first. `next_before` asks for the next page."""
    entries, older = _fetch_page(request, wanted, limit, before)
    return JSONResponse({"entries": list(map(_dump_entry, entries)), "next_before": older})


@router.get("/audit.csv")
@router.get(f"{API}/audit.csv")
def download_audit(request: Request, wanted: _Wanted) -> Response:
    """Stream all that the filter finds, with a byte order mark so that Excel reads any name."""
    entries = request.app.state.audit.stream(wanted)
    first = list(islice(entries, 1))  # now, while a failure can still set a status
    rows = (format_csv_line(_dump_entry(entry).values()) for entry in chain(first, entries))
    lines = chain(["\N{BYTE ORDER MARK}", format_csv_line(COLUMNS)], rows)
    chunks = iter(lambda: "".join(islice(lines, _CSV_CHUNK_LINES)), "")
    headers = {"Content-Disposition": 'attachment; filename="audit.csv"'}
    return StreamingResponse(chunks, media_type="text/csv", headers=headers)


def _fetch_page(
    request: Request, wanted: AuditFilter, limit: int, before: int | None
) -> tuple[list[AuditEntry], int | None]:
    """Return a page, and the `before` of the next one if there is one."""
    entries = request.app.state.audit.fetch(wanted, limit + 1, before)
    return entries[:limit], entries[limit - 1].number if len(entries) > limit else None


def _dump_entry(entry: AuditEntry) -> dict[str, Any]:
    time = utc_text(datetime.fromtimestamp(entry.time, UTC))
    return {column: getattr(entry, column) for column in COLUMNS} | {"time": time}
