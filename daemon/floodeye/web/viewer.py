"""The picture and the hydrograph side by side, for the centre's pages and for a station's own.

Both include `viewer.html` with a `Viewer`, and list their pictures in the same way for `viewer.js`.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlencode

from fastapi import Depends, Query, Response
from fastapi.responses import JSONResponse
from markupsafe import Markup

from floodeye.config.alarms import Severity, highest_severity
from floodeye.display import Display
from floodeye.errors import UsageError
from floodeye.formats.export import parse_period
from floodeye.payloads import Time
from floodeye.readings import utc_text
from floodeye.web.hydrograph import moment_text

MAX_FRAMES = 240  # of a time-lapse
MAX_FLOODS = 12
PICTURE_REACH = timedelta(hours=3)  # a picture further from a reading says nothing about it
_MIN_FLOOD_MARGIN, _OPEN_FLOOD_MARGIN = timedelta(minutes=2), timedelta(hours=1)
_NOT_FLOOD_KINDS = "below", "fall"

Spans = Mapping[str, tuple[str, timedelta]]
"""The label and the length of each span of a hydrograph, by its name in the address."""

FromText = Annotated[str, Query(alias="from", max_length=64)]
ToText = Annotated[str, Query(alias="to", max_length=64)]
Plotted = Literal["level", "discharge", "waves", "period"]


@dataclass(frozen=True)
class Period:
    """The times that a hydrograph covers. `span` is None if the address gave them."""

    start: datetime
    end: datetime
    span: str | None
    is_live: bool  # it ends now


def choose_period(
    spans: Spans,
    span: str,
    given: tuple[str, str],
    display: Display,
    now: datetime,
    last: datetime | None,
) -> Period:
    """Return the period of `from` and `to`, in local time, or else of a span. Raises UsageError.

    A span that would be empty up to now ends at the `last` reading instead.
    """
    if span not in spans:
        raise UsageError(f"span: choose one of {', '.join(spans)}")
    try:
        since, until = parse_period(given[0] or None, given[1] or None, display.zone)
    except UsageError as error:
        raise UsageError(str(error).replace("--", "")) from None
    length = spans[span][1]
    if since or until:
        end = until or max(now, since or now, last or now)
        return Period(since or end - length, end, None, until is None)
    end = last if last and not now - length < last <= now else now
    return Period(end - length, end, span, end == now)


class AlarmChange(NamedTuple):
    """What `list_floods` needs of an alarm's event. `time` is that of its reading."""

    time: datetime
    alarm: str
    kind: str
    is_raised: bool
    severity: Severity
    incident: str | None = None


@dataclass(frozen=True)
class Flood:
    """A time during which some alarm on high water was raised."""

    start: datetime
    end: datetime
    severity: Severity  # the highest
    is_over: bool = True

    def query(self) -> dict[str, str]:
        """Return the `from` and `to` that show it with its rise and its fall."""
        if not self.is_over:
            return {"from": utc_text(self.start - _OPEN_FLOOD_MARGIN)}
        margin = max((self.end - self.start) / 2, _MIN_FLOOD_MARGIN)
        return {"from": utc_text(self.start - margin), "to": utc_text(self.end + margin)}


def list_floods(changes: Iterable[AlarmChange], raised_now: Collection[str]) -> list[Flood]:
    """Return the last floods, newest first, from events in the order in which they happened.

    A flood lasts until its last alarm clears or, if that news was lost, until another incident.
    """
    floods: list[Flood] = []
    raised: set[str] = set()
    incident = None
    for change in changes:
        if change.alarm.startswith("_") or change.kind in _NOT_FLOOD_KINDS:
            continue
        if change.is_raised:
            if not raised or (incident and change.incident not in (None, incident)):
                floods.append(Flood(change.time, change.time, change.severity))
                raised, incident = set(), None
            raised, incident = raised | {change.alarm}, incident or change.incident
        elif change.alarm in raised:
            raised.remove(change.alarm)
        else:
            continue
        last = floods[-1]
        floods[-1] = Flood(
            min(last.start, change.time),
            max(last.end, change.time),
            highest_severity(last.severity, change.severity),
        )
    if not raised.isdisjoint(raised_now):
        floods[-1] = replace(floods[-1], is_over=False)
    return floods[::-1][:MAX_FLOODS]


class Picture(NamedTuple):
    """A picture that can be shown. `page` is the address of its reading, if that has one."""

    time_s: int
    camera: str
    url: str
    page: str | None = None

    @property
    def time(self) -> datetime:
        """When it was taken."""
        return datetime.fromtimestamp(self.time_s, UTC)


@dataclass(frozen=True)
class PictureQuery:
    """The pictures of a period or, if it has no length, the one nearest that moment."""

    start: datetime
    end: datetime

    @property
    def bounds(self) -> tuple[datetime, datetime]:
        """The times between which such pictures lie."""
        reach = PICTURE_REACH if self.start == self.end else timedelta()
        return self.start - reach, self.end + reach

    def select(self, found: Sequence[Picture]) -> list[Picture]:
        """Choose among the pictures within `bounds`, oldest first. A time-lapse has one camera."""
        if not found:
            return []
        if self.start == self.end:
            return [min(found, key=lambda one: abs(one.time_s - self.start.timestamp()))]
        ((camera, _),) = Counter(one.camera for one in found).most_common(1)
        frames = list({one.time_s: one for one in found if one.camera == camera}.values())
        if len(frames) <= MAX_FRAMES:
            return frames
        return [frames[at * (len(frames) - 1) // (MAX_FRAMES - 1)] for at in range(MAX_FRAMES)]


def _read_picture_query(
    start: Annotated[Time, Query(alias="from")], end: Annotated[Time, Query(alias="to")]
) -> PictureQuery:
    if end < start:
        raise UsageError("to is before from; swap them")
    return PictureQuery(start, end)


WantedPictures = Annotated[PictureQuery, Depends(_read_picture_query)]


def list_as_json(pictures: Iterable[Picture], display: Display) -> Response:
    """Answer a request for a list of pictures."""
    listed = [
        one._asdict() | {"time": utc_text(one.time), "local_time": moment_text(one.time, display)}
        for one in pictures
    ]
    return JSONResponse({"pictures": listed})


@dataclass(frozen=True, kw_only=True)
class Viewer:
    """All that `viewer.html` shows of one gauge."""

    gauge: str
    display: Display
    period: Period
    spans: Spans
    plot: Markup | None  # None while the database does not answer
    latest: Picture | None
    pictures_url: str
    floods: Sequence[Flood]
    names_camera: bool = False  # the station has several
    may_fetch: bool = False  # a POST to `pictures_url` asks the station for more
    links: Mapping[str, str] = field(default_factory=dict)  # addresses, by label
    show: Plotted = "level"
    has_flow: bool = False  # so the hydrograph can be switched
    has_waves: bool = False

    @property
    def quantities(self) -> dict[Plotted, str]:
        """The labels of what the plot can be switched to. Empty if there is only the level."""
        labels: dict[Plotted, str] = {}
        if self.has_flow or self.show == "discharge":
            labels["discharge"] = "Discharge"
        if self.has_waves or self.show in ("waves", "period"):
            labels |= {"waves": "Waves", "period": "Period"}
        return {"level": "Level", **labels} if labels else {}

    def address(self, query: Mapping[str, str]) -> str:
        """Return the address of this gauge's page with another period."""
        shown = {} if self.show == "level" else {"show": self.show}
        return "?" + urlencode({"gauge": self.gauge, **shown, **query}, safe=":")

    def address_of(self, show: Plotted) -> str:
        """Return the address of this gauge's page with the same period, and another quantity."""
        period = self.period
        times = {"from": utc_text(period.start)}
        times |= {} if period.is_live else {"to": utc_text(period.end)}
        return replace(self, show=show).address({"span": period.span} if period.span else times)

    def field_text(self, time: datetime) -> str:
        """Format a time as a `datetime-local` field takes it."""
        return f"{time.astimezone(self.display.zone):%Y-%m-%dT%H:%M}"
