"""Templates. Whatever they are given is escaped."""

from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from floodeye import __version__

_SHARED = Path(__file__).with_name("templates")


def environment(templates: Path | None = None) -> Environment:
    loader = FileSystemLoader([templates, _SHARED] if templates else _SHARED)
    pages = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    pages.globals["version"] = __version__
    pages.filters |= {"duration": duration, "ago": ago, "when": when}
    return pages


def render(
    request: Request, template: str, /, status_code: int = 200, **values: Any
) -> HTMLResponse:
    """Besides `values`, a template has `request`, `visitor` (None if not logged in) and `csrf`."""
    visitor = getattr(request.state, "visitor", None)
    given = {"request": request, "visitor": visitor, "csrf": (visitor and visitor.csrf) or ""}
    page = request.app.state.templates.get_template(template).render(given | values)
    return HTMLResponse(page.encode(errors="replace"), status_code)


def duration(seconds: float) -> str:
    for unit, size_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds // size_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def ago(time: datetime, now: datetime | None = None) -> str:
    age_s = ((now or datetime.now(UTC)) - time).total_seconds()
    return f"{duration(max(age_s, 0))} ago" if age_s > -5 else f"{duration(-age_s)} in the future"


def when(time: datetime, zone: tzinfo = UTC) -> str:
    return f"{time.astimezone(zone):%Y-%m-%d %H:%M:%S %Z}"
