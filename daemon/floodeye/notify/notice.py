"""News of an alarm, and its wording for someone who may be woken by it."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Literal

from pydantic import TypeAdapter

from floodeye.alarms.trend import present_rate
from floodeye.alarms.wording import describe_flow
from floodeye.config.alarms import SEVERITIES, Severity
from floodeye.display import Display, Site
from floodeye.payloads import FLOW_EVENT_FIELDS, AlarmPayload
from floodeye.readings import Reading, utc_text
from floodeye.text import one_line, printable

SILENCE = "_no_contact"
"""The alarm id of a silent station. A station's own `_silent` alarm is about a gauge."""

NOT_COLLECTING_ALARM = "_not_collecting"
"""The alarm id of a centre that is cut off from its stations or its database."""

ESCALATED = "escalated"
"""The `update` of an entry that passes an unacknowledged incident on to further targets."""

_DELAYED_AFTER = timedelta(minutes=5)
_INTERNAL_FIELDS = "event", "reach", "by", "incident"
# A webhook's body has these only where they apply, so that it stays the same for other kinds.
_FLOW_FIELDS = {"threshold_m3_s", "threshold_m_s"}.union(*FLOW_EVENT_FIELDS.values())
_AGE_SHOWN_AFTER = timedelta(minutes=30)
_MAX_NAME_CHARS = 80
# A sentence's own words keep to the basic alphabet of SMS, in which one message holds the most.
_UPDATES = {
    "confirmed": "confirmed",
    "renewed": "raised again",
    "changed": "new settings",
    "repeat": "reminder",
    "restated": "reminder",
    ESCALATED: "nobody has acknowledged",
}
_HAZARDS = {
    "below": "low water",
    "rise": "fast rise",
    "fall": "fast fall",
    "waves": "high waves",
    "discharge": "high flow",
    "velocity": "fast current",
}
_FLOOD_KINDS = "above", "forecast"
_LEVELS = {
    "within": "at {}",
    "above": "over the top of its gauge ({})",
    "below": "under the foot of its gauge ({})",
}
_FAULTS = {  # by the alarm's id up to its dot: the fault, and its end
    SILENCE: ("is silent and its level is unknown", "is in contact again"),
    "_blind": ("cannot read the water at gauge {}", "reads the water at gauge {} again"),
    "_silent": ("gets no pictures for gauge {}", "gets pictures for gauge {} again"),
    "_camera_lost": ("has lost camera {}", "has camera {} back"),
    "_camera_moved": ("finds that camera {} has moved", "sees its gauges with camera {} again"),
    "_disk": ("has a disk that needs attention", "has its disk in order again"),
    "_clock": ("cannot trust its clock", "can trust its clock again"),
    "_duplicate_id": ("shares its id with another station", "has its id to itself again"),
}


@dataclass(frozen=True, kw_only=True)
class IncidentNews:
    """What an entry means for its incident, which is described as it was just afterwards."""

    id: str
    severity: Severity | None  # None if it is over
    reach: Severity
    is_news: bool  # it changes what people know of the incident, or reminds them
    is_confirmed_news: bool  # the same for those who are told only of confirmed alarms
    is_acknowledged: bool
    escalated_s: float
    told_before_s: float = 0.0  # in an escalation, the `after_s` up to which targets knew already


@dataclass(frozen=True, kw_only=True)
class AlarmEntry:
    """One item of the alarm history: a station's `event`, or the centre's own news.

    It is stored as JSON under these field names.
    """

    id: str
    station: str
    alarm: str
    state: Literal["raised", "cleared"]
    update: str | None  # as in an event; `restated`; or `withdrawn` or `retired` with `cleared`
    severity: Severity
    time: datetime
    received: datetime
    message: str
    event: AlarmPayload | None = None
    superseded: bool = False  # it came late, and is not the alarm's present state
    reach: Severity | None = None  # compared with `min_severity`, where it is above `severity`
    by: str | None = None  # who acknowledged, if no event says so
    incident: IncidentNews | None = None

    @property
    def is_about_centre(self) -> bool:
        """Whether it is about the centre itself, whose id starts with `_` as no station's does."""
        return self.station.startswith("_")

    @property
    def is_exercise(self) -> bool:
        """Whether it is a test alarm."""
        return bool(self.event and self.event.exercise)

    def payload(self) -> dict[str, Any]:
        """Return a JSON object with the event's fields, if there is one, and the entry's own."""
        own = {name: value for name, value in vars(self).items() if name not in _INTERNAL_FIELDS}
        times = {"time": utc_text(self.time), "received": utc_text(self.received)}
        event = self.event.model_dump(mode="json") if self.event else {}
        unused = {name for name in _FLOW_FIELDS if event.get(name) in (None, [])}
        return {name: value for name, value in event.items() if name not in unused} | own | times


ENTRY_JSON = TypeAdapter(AlarmEntry)


@dataclass(frozen=True)
class Notice:
    """An entry that waits in one channel's queue, under `number`."""

    number: int
    channel: str
    entry: AlarmEntry


@dataclass(frozen=True)
class Situation:
    """What is known about an entry besides itself, at the time when it is sent.

    `simulated` is what the station says of itself, for an entry without an event.
    """

    site: Site
    simulated: bool = False
    rate_m_per_h: float | None = None  # at the event's reading; None if unknown
    picture: bytes | None = field(default=None, repr=False)  # a JPEG
    has_several_gauges: bool = False


@dataclass(frozen=True)
class Bulletin:
    """A notice in words. `id` is the same at every try, so a receiver can drop repeats.

    `subject`, `body` and `fields` make up the webhook's body, and so must stay as they are.
    """

    id: str
    subject: str
    body: str
    fields: dict[str, Any]
    picture: bytes | None = field(default=None, repr=False)
    link: str | None = field(default=None, repr=False)  # acknowledges the incident
    sentence: str = ""  # all that a phone shows
    place: str = ""  # a title, for services that want one
    urgency: Severity | None = None  # None if it need wake nobody
    is_over: bool = False


def rate_at_event(event: AlarmPayload, stored: Iterable[Reading]) -> float | None:
    """Return the rate of rise at an event's reading, from its gauge's readings, oldest first.

    An alarm is sent ahead of its own reading, so that is taken from the event.
    """
    if event.gauge is None or event.level_m is None or event.reading_time is None:
        return None
    past = [one for one in stored if one.time < event.reading_time and one.level_m is not None]
    if not past:
        return None
    own = replace(
        past[-1],
        seq=event.seq or 0,
        time=event.reading_time,
        arrived=event.arrived,
        level_m=event.level_m,
        range=event.range or "within",
        time_suspect=event.time_suspect,
    )
    return present_rate([*past, own])


def write_bulletin(
    entry: AlarmEntry, situation: Situation, link: str | None, now: datetime
) -> Bulletin:
    """Put an entry into words."""
    flags = {
        "exercise": entry.is_exercise,
        "simulated": entry.event.simulated if entry.event else situation.simulated,
        "superseded": entry.superseded,
        "delayed": now - entry.received > _DELAYED_AFTER,
    }
    # The station chooses an event's id, so it is neither unique here nor safe in a header.
    notice_id = hashlib.sha256(f"{entry.station}/{entry.id}".encode()).hexdigest()[:32]
    kind = _classify(entry)
    is_present = not _is_past(entry)
    is_call_to_act = entry.state == "raised" and is_present and not _is_acknowledgement(entry)
    is_ended = entry.state == "cleared" and entry.update not in ("withdrawn", "retired")
    return Bulletin(
        id=notice_id,
        subject=_write_tags(entry, flags) + _write_headline(entry, kind),
        body=_write_body(entry, flags),
        fields=entry.payload() | flags | {"id": notice_id, "event_id": entry.id, "type": kind},
        picture=situation.picture,
        link=link,
        sentence=_write_sentence(entry, situation, flags, now),
        place=_name_place(situation.site) if kind != "centre" else "Control centre",
        urgency=entry.severity if is_call_to_act else None,
        is_over=is_ended and is_present and not (entry.incident and entry.incident.severity),
    )


def _write_sentence(
    entry: AlarmEntry, situation: Situation, flags: dict[str, bool], now: datetime
) -> str:
    """Say how bad it is, where, what the water does and when, in the site's unit and zone."""
    place, event = _name_place(situation.site), entry.event
    time = situation.site.display.clock(entry.time, now)
    if entry.is_exercise:
        return f"TEST from {place}, at {time}: this says nothing about the water."
    if entry.is_about_centre and entry.alarm != NOT_COLLECTING_ALARM:
        news = entry.message.rstrip(".")
    elif entry.is_about_centre:
        is_failing = entry.state == "raised"
        state = "is not collecting and may miss a flood" if is_failing else "is collecting again"
        news = f"the control centre {state}, at {time}"
    elif entry.update == "retired":
        news = f"{place} is no longer watched, as of {time}"
    elif entry.update == "withdrawn":
        news = f"{place} no longer has the alarm {entry.alarm}, as of {time}"
        news += "; the danger may not have passed"
    elif event and not entry.alarm.startswith("_") and _has_measurement(event):
        gauge = f", gauge {event.gauge}," if situation.has_several_gauges and event.gauge else ""
        news = f"{place}{gauge} {_describe_water(entry, event, situation, now)}"
    else:
        doubt = " (clock in doubt)" if event and event.time_suspect else ""
        news = f"{place} {_describe_fault(entry)}, at {time}{doubt}"
    tags = "".join(f"{name.upper()} " for name in ("simulated", "delayed") if flags[name])
    return f"{tags}{_write_lead(entry)}: {news}."


def _write_lead(entry: AlarmEntry) -> str:
    """Return the words before the colon, which must not mislead someone who reads no further."""
    event, standing = entry.event, entry.incident and entry.incident.severity
    hazard = _HAZARDS.get(event.kind) if event else None
    if event and not (hazard or event.kind in _FLOOD_KINDS or entry.alarm.startswith("_")):
        hazard = f"alarm {entry.alarm}" if _has_measurement(event) else None
    is_unconfirmed = event is not None and entry.state == "raised" and not event.confirmed
    notes = [hazard, "unconfirmed" if is_unconfirmed else None]
    if _is_past(entry):
        what = entry.severity if entry.state == "raised" else f"end of {entry.severity}"
        lead, notes = f"PAST {what}", [*notes, "not the present state"]
    elif entry.state == "raised":
        lead = entry.severity.upper()
        if _is_acknowledgement(entry):
            by = entry.by or (event and event.acknowledged_by) or "someone"
            notes.append(f"acknowledged by {one_line(by, _MAX_NAME_CHARS)}")
        else:
            notes.append(_UPDATES.get(entry.update or ""))
        if standing and SEVERITIES.index(standing) > SEVERITIES.index(entry.severity):
            notes.append(f"{standing.upper()} still stands")
    elif standing:
        is_milder = SEVERITIES.index(standing) < SEVERITIES.index(entry.severity)
        verb = "Eased to" if is_milder and entry.update != "withdrawn" else "Still"
        return f"{verb} {standing.upper()}"
    elif entry.update in ("withdrawn", "retired"):
        return entry.update.capitalize()
    elif entry.alarm.startswith("_"):
        return "Fault over"
    else:  # it is named, since low water may end as a flood begins
        hazard = "flood" if event and event.kind in _FLOOD_KINDS else hazard
        return f"{hazard or ''} {entry.severity} over".strip().capitalize()
    return f"{lead} ({', '.join(filter(None, notes))})" if any(notes) else lead


def _describe_water(
    entry: AlarmEntry, event: AlarmPayload, situation: Situation, now: datetime
) -> str:
    """Describe the event's reading and its time, in the past tense unless it is fresh."""
    display = situation.site.display
    time = (event.time_suspect and event.arrived) or event.reading_time or event.time
    age = now - time
    if event.time_suspect and entry.id == event.id:  # only that clock's intervals can be trusted
        age = (event.time - time) + (now - entry.received)
    is_fresh = age <= _DELAYED_AFTER and not _is_past(entry)
    has, flow = "has" if is_fresh else "had", describe_flow(event.kind, event, display)
    if event.significant_height_m is not None:
        parts = [f"{has} waves of {display.length(event.significant_height_m)}"]
    elif event.level_m is None:
        parts = [f"{has} {flow}"]
    else:
        level = _LEVELS[event.range or "within"].format(display.length(event.level_m))
        level = f"{'is' if is_fresh else 'was'} {level}"
        parts = [f"{has} {flow} and {level}" if flow else level, _describe_trend(event, situation)]
    notes = [
        "clock in doubt" if event.time_suspect else _describe_age(age),
        "doubtful reading" if event.quality in ("suspect", "blind") else "",
    ]
    text = ", ".join(filter(None, [*parts, f"at {display.clock(time, now)}"]))
    text += f" ({', '.join(filter(None, notes))})" if any(notes) else ""
    is_awaited = entry.state == "raised" and not _is_past(entry)
    return text + (_describe_forecast(event, display, now) if is_awaited else "")


def _describe_trend(event: AlarmPayload, situation: Situation) -> str:
    display, rate_m_per_h = situation.site.display, event.rate_m_per_h
    if event.range in ("above", "below"):  # a level that is only a bound seems steady
        trend = display.trend(rate_m_per_h or 0.0)
        return "" if trend == "steady" else trend.replace(" ", " at least ", 1)
    rate_m_per_h = situation.rate_m_per_h if rate_m_per_h is None else rate_m_per_h
    return "" if rate_m_per_h is None else display.trend(rate_m_per_h)


def _describe_forecast(event: AlarmPayload, display: Display, now: datetime) -> str:
    if event.forecast is None or event.threshold_m is None:
        return ""
    level, time = display.length(event.threshold_m), display.clock(event.forecast.expected, now)
    return f"; {level} expected at about {time}"


def _describe_age(age: timedelta) -> str:
    if age < _AGE_SHOWN_AFTER or age.days > 1:  # then the date says it
        return ""
    minutes = age.total_seconds() / 60
    return f"{minutes:.0f} min ago" if minutes < 120 else f"{minutes / 60:.0f} h ago"


def _describe_fault(entry: AlarmEntry) -> str:
    """Describe an alarm that comes with no level."""
    name, _, part = entry.alarm.partition(".")
    unknown = (f"{verb} its alarm {entry.alarm}" for verb in ("has raised", "has cleared"))
    fault, end = _FAULTS.get(name, unknown)
    return (fault if entry.state == "raised" else end).replace("{}", part)


def _has_measurement(event: AlarmPayload) -> bool:
    flow = describe_flow(event.kind, event, Display())
    return bool(flow) or event.level_m is not None or event.significant_height_m is not None


def _is_acknowledgement(entry: AlarmEntry) -> bool:
    """Tell whether an entry says that someone has answered, as a late reminder also can."""
    return entry.update == "acknowledged" or bool(entry.event and entry.event.acknowledged_by)


def _is_past(entry: AlarmEntry) -> bool:
    return entry.superseded or bool(entry.event and entry.event.past)


def _name_place(site: Site) -> str:
    name, river = one_line(site.name, _MAX_NAME_CHARS), one_line(site.river or "", _MAX_NAME_CHARS)
    return f"{name} ({river})" if river.casefold() not in name.casefold() else name


def _classify(entry: AlarmEntry) -> str:
    if entry.is_about_centre:
        return "centre"
    return "silence" if entry.alarm == SILENCE and entry.event is None else "alarm"


def _write_tags(entry: AlarmEntry, flags: dict[str, bool]) -> str:
    tags = "".join(f"[{name.upper()}] " for name, is_set in flags.items() if is_set)
    if entry.event and entry.event.past:
        tags = tags.replace("[SUPERSEDED]", "[PAST]")
    if entry.event and entry.state == "raised" and not entry.event.confirmed:
        tags += "[UNCONFIRMED] "
    return tags


def _write_headline(entry: AlarmEntry, kind: str) -> str:
    is_raised = entry.state == "raised"
    if kind == "silence" and entry.update == "retired":
        about = f"{entry.station} is no longer watched"
    elif kind == "silence":
        about = f"{entry.station} {'is silent' if is_raised else 'is in contact again'}"
    elif kind == "centre":
        about = f"the control centre {'is failing' if is_raised else 'works again'}"
    elif entry.update == "withdrawn":  # not "Cleared", since it says nothing about the water
        return f"Withdrawn: {entry.alarm} at {entry.station}"
    else:
        about = f"{entry.alarm} at {entry.station}"
    update = f" ({entry.update})" if entry.update else ""
    return f"{entry.severity.upper() if is_raised else 'Cleared'}: {about}{update}"


def _write_body(entry: AlarmEntry, flags: dict[str, bool]) -> str:
    notes = {
        "exercise": "This is an exercise.",
        "simulated": "This comes from a simulation.",
        "superseded": "This is not the present state: newer news has arrived already.",
        "delayed": f"The centre has had this since {utc_text(entry.received)}.",
    }
    lines = [notes[name] for name, is_set in flags.items() if is_set]
    doubt = " (a clock is in doubt)" if entry.event and entry.event.time_suspect else ""
    lines += [printable(entry.message, " "), f"Time: {utc_text(entry.time)}{doubt}"]
    return "\n".join(lines)
