"""Render Jinja templates, which escape whatever they are given, and format times for them."""

from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from floodeye import __version__
from floodeye.web.flow import describe_flow

_SHARED_TEMPLATES = Path(__file__).with_name("templates")


def make_environment(templates: Path | None = None) -> Environment:
    """Return a Jinja environment that looks in `templates`, and then in the shared folder."""
    environment = Environment(
        loader=FileSystemLoader([templates, _SHARED_TEMPLATES] if templates else _SHARED_TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals["version"] = __version__
    environment.filters |= {
        "duration": duration,
        "ago": ago,
        "when": when,
        "flow_words": describe_flow,
    }
    return environment


def render(
    request: Request, template: str, /, status_code: int = 200, **values: Any
) -> HTMLResponse:
    """Render a page from `values`, with `request`, `visitor` (None if logged out) and `csrf`."""
    visitor = getattr(request.state, "visitor", None)
    common = {"request": request, "visitor": visitor, "csrf": (visitor and visitor.csrf) or ""}
    page = request.app.state.templates.get_template(template).render(common | values)
    return HTMLResponse(page.encode(errors="replace"), status_code)


# These three are named as templates spell them: `{{ reading.time | ago(now) }}`.


def duration(seconds: float) -> str:
    """Format a duration in the largest unit that it holds twice, like `90 min`."""
    for unit, size_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds // size_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def ago(time: datetime, now: datetime | None = None) -> str:
    """Format a time's age, like `5 min ago`. Under 5 s ahead counts as now."""
    age_s = ((now or datetime.now(UTC)) - time).total_seconds()
    return f"{duration(max(age_s, 0))} ago" if age_s > -5 else f"{duration(-age_s)} in the future"


def when(time: datetime, zone: tzinfo = UTC) -> str:
    """Format a time to the second, with the zone's abbreviation."""
    return f"{time.astimezone(zone):%Y-%m-%d %H:%M:%S %Z}"
