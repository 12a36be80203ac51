"""Group a station's alarms into incidents, each with one acknowledgement. All of this is pure.

A flood raises several alarms. They form one incident, which lasts until the last has cleared. Low
or falling water is another incident, and so is each fault, so that a drought that was acknowledged
never hides a flood. An incident needs a new acknowledgement whenever it gets worse.
"""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

from floodeye.config.alarms import SEVERITIES, Severity, highest_severity
from floodeye.errors import UsageError
from floodeye.notify.notice import ESCALATED, AlarmEntry, IncidentNews
from floodeye.payloads import FLOW_EVENT_FIELDS, AlarmPayload
from floodeye.readings import Reading

HIGH_WATER, LOW_WATER = "high_water", "low_water"  # the topic of a fault is its alarm's id
ID_CHARS = 8
REMINDERS = "repeat", "restated"  # the updates that say nothing new
_LOW_KINDS = "below", "fall"


class Member(NamedTuple):
    """A raised alarm of an incident."""

    severity: Severity
    confirmed: bool = True
    episode: str | None = None
    is_acknowledged: bool = False  # at its station, which undoes that when there is news

    @classmethod
    def from_event(cls, event: AlarmPayload) -> "Member":
        """Describe an alarm by its newest event."""
        return cls(event.severity, event.confirmed, event.episode, bool(event.acknowledged_by))

    def has_news_since(self, was: "Member") -> bool:
        """Tell whether the alarm was raised afresh, even if the event that did so is missing."""
        is_reopened = was.is_acknowledged and not self.is_acknowledged
        is_worse = _rank([self]) > _rank([was]) or (self.confirmed and not was.confirmed)
        return is_worse or is_reopened or self.episode != was.episode


@dataclass(frozen=True, kw_only=True)
class Incident:
    """A station's raised alarms on one topic. It is stored as JSON under these field names."""

    id: str = field(default_factory=lambda: secrets.token_hex(ID_CHARS // 2))
    key: str = field(default_factory=secrets.token_urlsafe, repr=False)  # signs its links
    topic: str
    opened: datetime
    alarms: dict[str, Member]
    reach: Severity  # the highest severity so far
    round: int = 1  # rises each time that it needs a new acknowledgement
    unanswered_since: datetime
    escalated_s: float = 0.0  # targets with up to this `after_s` are told of it
    acknowledged_by: str | None = None

    @property
    def lead(self) -> str:
        """The id of the most severe alarm."""
        return max(sorted(self.alarms), key=lambda alarm: _rank([self.alarms[alarm]]))

    @property
    def severity(self) -> Severity:
        """The severity of the most severe alarm."""
        return self.alarms[self.lead].severity


Incidents = Mapping[str, Incident]
"""A station's open incidents, by topic."""


class OpenAlarm(NamedTuple):
    """An alarm that is raised now, as `reconcile` takes it."""

    alarm: str
    kind: str
    member: Member
    acknowledged_by: str | None = None

    @classmethod
    def from_event(cls, event: AlarmPayload) -> "OpenAlarm":
        """Describe an alarm by its newest event."""
        return cls(event.alarm, event.kind, Member.from_event(event), event.acknowledged_by)


def find_incident(incidents: Incidents, incident_id: str) -> Incident | None:
    """Return the open incident of this id, if any."""
    return next((one for one in incidents.values() if one.id == incident_id), None)


def apply_entry(incidents: Incidents, entry: AlarmEntry) -> tuple[Incidents, AlarmEntry]:
    """Return the incidents after an entry, and the entry with what it means for its incident.

    An entry that is not about a present alarm, such as a test, is returned as it is.
    """
    if entry.incident or entry.is_about_centre or entry.is_exercise:
        return incidents, entry
    old = next((one for one in incidents.values() if entry.alarm in one.alarms), None)
    if entry.superseded:
        # After an outage, a later reminder overtakes the news that the water came back.
        if old and entry.update == "renewed" and entry.severity == old.severity:
            return {**incidents, old.topic: _ask_again(old, entry.received)}, entry
        return incidents, entry
    if entry.state == "cleared":
        return _apply_clear(incidents, old, entry) if old else (incidents, entry)
    kind = entry.event.kind if entry.event else ""
    topic = old.topic if old else _choose_topic(entry.alarm, kind)
    before = incidents.get(topic) or _open(topic, entry.severity, entry.received)
    after, news = _apply_raise(before, entry)
    return {**incidents, topic: after}, replace(entry, incident=news)


def _apply_raise(before: Incident, entry: AlarmEntry) -> tuple[Incident, IncidentNews]:
    """Add or update an alarm. Only the most severe ones make news."""
    member = Member.from_event(entry.event) if entry.event else Member(entry.severity)
    was = before.alarms.get(entry.alarm)
    others = [one for alarm, one in before.alarms.items() if alarm != entry.alarm]
    is_worst = _rank([member]) >= _rank(others)
    is_worst_confirmed = member.confirmed and _rank([member]) >= _rank(_confirmed(others))
    after = replace(
        before,
        alarms=before.alarms | {entry.alarm: member},
        reach=highest_severity(before.reach, member.severity),
    )
    is_new = was is None or member.has_news_since(was) or entry.update == "renewed"
    is_worse = _rank([member]) > _rank(_confirmed(before.alarms.values()))
    if is_new and is_worst and before.alarms and (was or is_worse):
        after = _ask_again(after, entry.received)
    by = entry.by or (entry.event.acknowledged_by if entry.event else None)
    is_answer = bool(by) and is_worst and not after.acknowledged_by
    if is_answer:
        after = replace(after, acknowledged_by=by)
    if is_new or is_answer:
        return after, _make_news(after, is_worst, is_worst_confirmed)
    is_reminder = entry.update in REMINDERS and not after.acknowledged_by
    is_lead = entry.alarm == after.lead  # one alarm's reminders are enough
    is_confirmed_lead = is_worst_confirmed and (is_lead or not after.alarms[after.lead].confirmed)
    return after, _make_news(after, is_reminder and is_lead, is_reminder and is_confirmed_lead)


def _apply_clear(
    incidents: Incidents, before: Incident, entry: AlarmEntry
) -> tuple[Incidents, AlarmEntry]:
    """Remove an alarm. That is news if the incident is then less severe, or over."""
    member = before.alarms[entry.alarm]
    rest = {alarm: one for alarm, one in before.alarms.items() if alarm != entry.alarm}
    after = replace(before, alarms=rest)
    if entry.update == "withdrawn" and rest and not rest[after.lead].is_acknowledged:
        after = _ask_again(after, entry.received)  # what was acknowledged has been redefined
    is_news = _rank([member]) > _rank(rest.values())
    is_confirmed_news = member.confirmed and _rank([member]) > _rank(_confirmed(rest.values()))
    kept = {topic: one for topic, one in {**incidents, after.topic: after}.items() if one.alarms}
    return kept, replace(entry, incident=_make_news(after, is_news, is_confirmed_news))


def reconcile(incidents: Incidents, raised: Iterable[OpenAlarm], now: datetime) -> Incidents:
    """Make the incidents hold exactly the raised alarms, where those changed without an entry.

    That happens beyond the rate limit, and for alarms that an earlier release had stored.
    """
    by_topic: dict[str, list[OpenAlarm]] = {}
    known = {alarm: one.topic for one in incidents.values() for alarm in one.alarms}
    for one in raised:
        topic = known.get(one.alarm) or _choose_topic(one.alarm, one.kind)
        by_topic.setdefault(topic, []).append(one)
    kept = {}
    for topic, alarms in by_topic.items():
        worst = max(alarms, key=lambda one: _rank([one.member]))
        incident = incidents.get(topic) or _open(topic, worst.member.severity, now)
        was = incident.alarms.get(worst.alarm)
        is_worse = _rank([worst.member]) > _rank(incident.alarms.values())
        if is_worse or (was and worst.member.has_news_since(was)):
            incident = _ask_again(incident, now) if incident.alarms else incident
            incident = replace(incident, acknowledged_by=worst.acknowledged_by)
        reach = highest_severity(incident.reach, worst.member.severity)
        kept[topic] = replace(incident, alarms={a.alarm: a.member for a in alarms}, reach=reach)
    return incidents if kept == incidents else kept


def acknowledge(
    incidents: Incidents, incident_id: str, round_: int, by: str
) -> tuple[Incidents, IncidentNews | None]:
    """Acknowledge an incident as someone saw it. There is no news if another did so first.

    Raises UsageError if it is over, or has become worse since.
    """
    incident = find_incident(incidents, incident_id)
    if incident is None:
        raise UsageError("That alarm is over, so there is nothing to acknowledge")
    if incident.round != round_:
        raise UsageError("The alarm has become worse since you saw it; load the page again")
    if incident.acknowledged_by:
        return incidents, None
    incident = replace(incident, acknowledged_by=by)
    return {**incidents, incident.topic: incident}, _make_news(incident, True, True)


def escalate(
    incident: Incident, delays_s: Iterable[float], now: datetime
) -> tuple[Incident, IncidentNews | None]:
    """Pass an unacknowledged incident on to the targets whose `after_s` has now elapsed."""
    if incident.acknowledged_by:
        return incident, None
    if now < incident.unanswered_since:  # the clock was set back
        return replace(incident, unanswered_since=now), None
    waited_s = (now - incident.unanswered_since).total_seconds()
    due_s = max((delay_s for delay_s in delays_s if delay_s <= waited_s), default=0.0)
    if due_s <= incident.escalated_s:
        return incident, None
    escalated = replace(incident, escalated_s=due_s)
    news = _make_news(escalated, True, bool(_confirmed(incident.alarms.values())))
    return escalated, replace(news, told_before_s=incident.escalated_s)


def update_event(event: AlarmPayload | None, newest: Reading | None) -> AlarmPayload | None:
    """Return an event with its gauge's newest level, which may have risen far since."""
    if event is None or event.level_m is None or event.significant_height_m is not None:
        return event
    if newest is None or newest.level_m is None or newest.seq <= (event.seq or 0):
        return event
    flow = FLOW_EVENT_FIELDS.get(event.kind, ())
    if flow and getattr(newest, flow[0]) is None:
        return event  # an old flow must not take the time of a new level
    names = "level_m", "range", "quality", "seq", "arrived", "time_suspect", *flow
    fields = {name: getattr(newest, name) for name in names} | {"reading_time": newest.time}
    return event.model_copy(update=fields | {"rate_m_per_h": None, "forecast": None})


def make_entry(
    station: str, incident: Incident, news: IncidentNews, event: AlarmPayload | None, now: datetime
) -> AlarmEntry:
    """Return the entry for the news of `acknowledge` or `escalate`.

    `event` is the newest one of the incident's `lead`, if that alarm has events.
    """
    what = f"the {incident.severity} at {station}"
    if by := incident.acknowledged_by:
        message = f"{by} acknowledged {what}."
    else:
        waited = f"{news.escalated_s / 60:.3g} min" if news.escalated_s >= 60 else "a short time"
        message = f"Nobody has acknowledged {what} in {waited}. {event.message if event else ''}"
    return AlarmEntry(
        id=secrets.token_hex(16),
        station=station,
        alarm=incident.lead,
        state="raised",
        update="acknowledged" if by else ESCALATED,
        severity=incident.severity,
        time=now,
        received=now,
        message=message.strip(),
        event=event and event.model_copy(update={"acknowledged_by": by}),
        by=by,
        incident=news,
    )


def describe_incident(
    station: str, incident: Incident, event: AlarmPayload | None, now: datetime
) -> AlarmEntry:
    """Return a reminder of an incident as it is now, to show rather than to store."""
    entry = make_entry(station, incident, _make_news(incident, True, True), event, now)
    time, message = (event.time, event.message) if event else (incident.opened, "")
    return replace(entry, update="repeat", time=time, message=message, by=None)


def _choose_topic(alarm: str, kind: str) -> str:
    if alarm.startswith("_"):
        return alarm
    return LOW_WATER if kind in _LOW_KINDS else HIGH_WATER


def _open(topic: str, severity: Severity, now: datetime) -> Incident:
    return Incident(topic=topic, opened=now, alarms={}, reach=severity, unanswered_since=now)


def _ask_again(incident: Incident, now: datetime) -> Incident:
    """Void the acknowledgement. If there was none, the wait for one goes on."""
    since = now if incident.acknowledged_by else incident.unanswered_since
    return replace(incident, round=incident.round + 1, unanswered_since=since, acknowledged_by=None)


def _make_news(incident: Incident, is_news: bool, is_confirmed_news: bool) -> IncidentNews:
    return IncidentNews(
        id=incident.id,
        severity=incident.severity if incident.alarms else None,
        reach=incident.reach,
        is_news=is_news,
        is_confirmed_news=is_confirmed_news,
        is_acknowledged=incident.acknowledged_by is not None,
        escalated_s=incident.escalated_s,
    )


def _confirmed(members: Iterable[Member]) -> list[Member]:
    return [one for one in members if one.confirmed]


def _rank(members: Iterable[Member]) -> int:
    """Return the place of the highest severity among the members, or -1 if there are none."""
    return max((SEVERITIES.index(one.severity) for one in members), default=-1)
