"""Condense the alarm history: one item for each incident, with a few words for each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from floodeye.alarms.wording import describe_flow
from floodeye.config.alarms import SEVERITIES
from floodeye.display import Display, Site
from floodeye.notify.notice import ESCALATED, SILENCE, AlarmEntry
from floodeye.web.centre.wording import format_alarm, format_code

_MAX_STEPS = 30


@dataclass(frozen=True)
class Step:
    """One entry in a few words. `message` is its whole sentence."""

    time: str
    words: str
    message: str


@dataclass(frozen=True)
class HistoryItem:
    """An incident, or an entry that belongs to none. Its steps are oldest first."""

    station: str
    name: str | None  # of the site, on a page of many
    time: str  # of the newest step
    label: str
    tone: str
    tags: tuple[str, ...]
    steps: tuple[Step, ...]
    left_out: int  # earlier steps
    reminders: int
    message: str | None  # where the steps cannot say what was wrong


def condense_history(
    entries: Sequence[AlarmEntry],
    now: datetime | None = None,
    display: Display | None = None,
    sites: Mapping[str, Site] | None = None,
) -> list[HistoryItem]:
    """Group entries, which are newest first. A station in `sites` is named, and has its display."""
    groups: dict[tuple[str, str], list[AlarmEntry]] = {}
    for entry in reversed(entries):
        key = entry.station, entry.incident.id if entry.incident else entry.id
        groups[key] = [*groups.pop(key, ()), entry]
    items, now = [], now or datetime.now(UTC)
    for (station, _), group in reversed(groups.items()):
        site = (sites or {}).get(station)
        shown = site.display if site else display or Display()
        # By arrival, in which order the incident changed, whatever the station's clock says.
        steps = sorted(group, key=lambda entry: entry.received)
        items.append(_make_item(steps, site.name if site else None, shown, now))
    return items


def _make_item(
    entries: list[AlarmEntry], name: str | None, display: Display, now: datetime
) -> HistoryItem:
    newest, events = entries[-1], [entry.event for entry in entries if entry.event]
    news = [entry for entry in entries if entry.update != "repeat"] or [newest]
    shown = [entry for entry in news if not _is_echo(entry)] or news[-1:]
    flags = {
        "exercise": newest.is_exercise,
        "simulated": any(event.simulated for event in events),
        "clock in doubt": any(event.time_suspect and not event.simulated for event in events),
        "arrived late": newest.superseded,
    }
    end = _get_time(newest)
    steps = tuple(
        Step(
            display.clock(_get_time(entry), end).rpartition(" ")[0],
            _describe_step(entry, display),
            entry.message,
        )
        for entry in shown[-_MAX_STEPS:]
    )
    has_level = any(event.level_m is not None for event in events)
    label, tone = _choose_badge(entries)
    return HistoryItem(
        station=newest.station,
        name=name,
        time=display.clock(end, now),
        label=label,
        tone=tone,
        tags=tuple(tag for tag, is_set in flags.items() if is_set),
        steps=steps,
        left_out=len(shown) - len(steps),
        reminders=len(entries) - len(news),
        message=None if has_level or newest.alarm == SILENCE else news[0].message,
    )


def _is_echo(entry: AlarmEntry) -> bool:
    """Tell whether a station only confirms, for one alarm, that its incident is acknowledged."""
    news = entry.incident
    return bool(
        entry.update == "acknowledged" and news and news.is_acknowledged and not news.is_news
    )


def _get_time(entry: AlarmEntry) -> datetime:
    return min(entry.time, entry.received)


def _choose_badge(entries: list[AlarmEntry]) -> tuple[str, str]:
    """Return a label and a CSS class. What was withdrawn or changed must not look safe."""
    newest = entries[-1]
    severity = newest.incident.severity if newest.incident else None
    if severity is None and newest.state == "raised":
        severity = newest.severity
    if severity:
        return (
            ("Silent", "silent") if newest.alarm == SILENCE else (severity.capitalize(), severity)
        )
    if newest.update in ("changed", "withdrawn", "retired"):
        return newest.update.capitalize(), "unknown"
    reach = newest.incident.reach if newest.incident else newest.severity
    was = "silence" if newest.alarm == SILENCE else reach
    return f"{was.capitalize()} over", "ok"


def _describe_step(entry: AlarmEntry, display: Display) -> str:
    event = entry.event
    if entry.update == ESCALATED:
        return "escalated"
    if entry.update == "acknowledged":
        by = entry.by or (event and event.acknowledged_by)
        return f"acknowledged by {by[:64]}" if by else "acknowledged"
    if entry.alarm == SILENCE and entry.update is None:
        return "fell silent" if entry.state == "raised" else "in contact again"
    verb = "still raised" if entry.update == "repeat" else format_code(entry.update or entry.state)
    words = f"{format_alarm(entry.alarm)} {verb}"
    if entry.state == "raised":
        doubt = "unconfirmed" if event and not event.confirmed else None
        notes = [one for one in (entry.alarm not in SEVERITIES and entry.severity, doubt) if one]
        words += f" ({', '.join(notes)})" if notes else ""
    if event and event.level_m is not None and entry.update != "withdrawn":
        bound = {"above": "≥ ", "below": "≤ "}.get(event.range or "", "")
        words += f" at {bound}{display.length(event.level_m)}"
    if (
        event
        and entry.update != "withdrawn"
        and (flow := describe_flow(event.kind, event, display))
    ):
        words += f", with {flow}"
    return words
