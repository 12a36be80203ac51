"""News of an alarm, and its wording for someone who may be woken by it."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Literal

from floodeye.alarms.trend import present_rate
from floodeye.config.alarms import Severity
from floodeye.display import Site
from floodeye.payloads import AlarmPayload
from floodeye.readings import Reading, utc_text
from floodeye.text import printable

SILENCE = "_no_contact"
"""The alarm id of a silent station. A station's own `_silent` alarm is about a gauge."""

ESCALATED = "escalated"
"""The `update` of an entry that passes an unacknowledged incident on to further targets."""

_DELAYED_AFTER = timedelta(minutes=5)
_INTERNAL_FIELDS = "event", "reach", "by", "incident"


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
        return (self.event.model_dump(mode="json") if self.event else {}) | own | times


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


@dataclass(frozen=True)
class Bulletin:
    """A notice in words. `id` is the same at every try, so a receiver can drop repeats."""

    id: str
    subject: str
    body: str
    fields: dict[str, Any]
    picture: bytes | None = field(default=None, repr=False)
    link: str | None = field(default=None, repr=False)  # acknowledges the incident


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
    return Bulletin(
        id=notice_id,
        subject=_write_tags(entry, flags) + _write_headline(entry, kind),
        body=_write_body(entry, flags),
        fields=entry.payload() | flags | {"id": notice_id, "event_id": entry.id, "type": kind},
        picture=situation.picture,
        link=link,
    )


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
