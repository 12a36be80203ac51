"""The state that an alarm keeps, and the events that it announces."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple

from pydantic import TypeAdapter

from floodeye.config.alarms import Severity, StationKind, WaterAlarm
from floodeye.payloads import FLOW_EVENT_FIELDS, AlarmPayload, Forecast
from floodeye.readings import STORAGE_FIELDS, Reading

Transition = Literal["raised", "cleared"]
Update = Literal["confirmed", "renewed", "changed", "repeat", "acknowledged"]
# These carry new information, so an earlier acknowledgement does not cover them.
SIGNIFICANT_UPDATES = None, "confirmed", "renewed", "changed"
SPAN_KEYS = "window_s", "horizon_s"  # an event carries those that its rule has
_THRESHOLD_FIELDS = {  # by unit
    "m": "threshold_m",
    "m/h": "threshold_m_per_h",
    "m3/s": "threshold_m3_s",
    "m/s": "threshold_m_s",
}


@dataclass(frozen=True)
class StationRule:
    """An alarm on the station itself. Its id starts with `_`, as no configured id can."""

    id: str
    kind: StationKind | Literal["test"]
    severity: Severity
    delay_s: float = 0.0
    repeat_s: float = 0.0
    gauge: str | None = None
    camera: str | None = None


Rule = WaterAlarm | StationRule


@dataclass(frozen=True)
class Arrival:
    """When the water is expected at a forecast's level."""

    expected: datetime
    earliest: datetime
    latest: datetime


@dataclass(frozen=True)
class Grounds:
    """The evidence for an alarm: a reading and its trend, or the text of a station's fault."""

    reading: Reading | None = None
    rate_m_per_h: float | None = None  # negative for a fall
    arrival: Arrival | None = None
    fault: str | None = None
    significant_height_m: float | None = None


@dataclass(frozen=True)
class Check:
    """A confirming burst that was requested. If none comes, `danger` is announced unconfirmed."""

    asked_at: datetime
    danger: Grounds | None = None


@dataclass(frozen=True)
class Danger:
    """The last reading that met the alarm's condition.

    `witnesses` are the gauges of a combined level that have met it in this episode.
    """

    grounds: Grounds
    seen_at: datetime
    witnesses: tuple[str, ...] = ()


@dataclass(frozen=True)
class Measurement:
    """The last measured discharge of an episode, with which later rated ones are compared.

    `rated_m3_s` is the highest rated discharge since, at that level or a lower one.
    """

    level_m: float
    discharge_m3_s: float
    rated_m3_s: float = 0.0


@dataclass(frozen=True)
class AlarmState:
    """All that an alarm carries from one step to the next, and across a restart.

    The names of the fields, here and in the classes above, are keys of the stored JSON.
    """

    raised: bool = False
    confirmed: bool = False
    episode: str | None = None  # names the span from one raising to its clearing
    episodes: int = 0
    acknowledged_by: str | None = None
    announced_at: datetime | None = None  # by the station's clock
    grounds: Grounds = Grounds()  # the newest that had a level
    safe_since: datetime | None = None
    faulty_since: datetime | None = None  # station alarms only
    check: Check | None = None
    danger: Danger | None = None
    lapsed_since: datetime | None = None  # since when any reading, even suspect, has shown safety
    is_known_safe: bool = False  # good readings have shown safety for the whole hold time
    backlog_at: datetime | None = None  # raised by a backlog, and so far reported only as past
    past_reported: datetime | None = None  # the time of the last late picture of an old flood
    measurement: Measurement | None = None  # discharge alarms only

    def record(self) -> dict[str, Any]:
        """Return the JSON object that is stored."""
        record: dict[str, Any] = _STATE.dump_python(self, mode="json")
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "AlarmState":
        """Rebuild a state from its stored record. Raises ValueError if that is garbled."""
        return _STATE.validate_python(record)


_STATE = TypeAdapter(AlarmState)


@dataclass(frozen=True, kw_only=True)
class AlarmEvent:
    """A change of one alarm. With `update` set, the alarm was raised already."""

    rule: Rule
    station: str
    state: Transition
    time: datetime
    message: str
    episode: str | None
    grounds: Grounds = Grounds()
    update: Update | None = None
    confirmed: bool = True
    acknowledged_by: str | None = None
    exercise: bool = False
    time_suspect: bool = False
    past: bool = False

    @property
    def is_significant(self) -> bool:
        """Whether it carries new information about the danger, unlike a repeat."""
        return self.update in SIGNIFICANT_UPDATES

    @property
    def reading(self) -> Reading | None:
        """The reading that it rests on."""
        return self.grounds.reading

    def payload(self, event_id: str) -> dict[str, Any]:
        """Return the JSON object that is stored and published."""
        fields = {
            "id": event_id,
            "station": self.station,
            "alarm": self.rule.id,
            "gauge": self.rule.gauge,
            "kind": self.rule.kind,
            "state": self.state,
            "severity": self.rule.severity,
            "time": self.time,
            "level_m": self.reading.level_m if self.reading else None,
            "confirmed": self.confirmed,
            "episode": self.episode,
            "repeat_s": self.rule.repeat_s,
            "update": self.update,
            "acknowledged_by": self.acknowledged_by,
            "exercise": self.exercise,
            "time_suspect": self.time_suspect,
            "past": self.past,
            **_rule_fields(self.rule),
            **_grounds_fields(self.grounds),
            **_reading_fields(self.rule, self.reading),
            "message": self.message,
        }
        return AlarmPayload.encode(fields)


class Outcome(NamedTuple):
    """The result of one step of an alarm."""

    state: AlarmState
    events: tuple[AlarmEvent, ...] = ()
    wants_burst: bool = False  # another one at once, to confirm a reading

    def then(self, following: "Outcome") -> "Outcome":
        """Return the outcome of this step and the following one together."""
        wants_burst = self.wants_burst or following.wants_burst
        return Outcome(following.state, self.events + following.events, wants_burst)


def _rule_fields(rule: Rule) -> dict[str, Any]:
    if isinstance(rule, StationRule):
        return {"camera": rule.camera}
    threshold = {_THRESHOLD_FIELDS[rule.threshold_unit]: getattr(rule, rule.threshold_key)}
    return threshold | {key: getattr(rule, key, None) for key in SPAN_KEYS}


def _reading_fields(rule: Rule, reading: Reading | None) -> dict[str, Any]:
    """Return the reading's fields that only this kind of alarm reports."""
    names = STORAGE_FIELDS if rule.kind == "fall" else FLOW_EVENT_FIELDS.get(rule.kind, ())
    return {name: getattr(reading, name) for name in names} if reading else {}


def _grounds_fields(grounds: Grounds) -> dict[str, Any]:
    fields: dict[str, Any] = {"rate_m_per_h": grounds.rate_m_per_h}
    fields["significant_height_m"] = grounds.significant_height_m
    if reading := grounds.reading:
        fields |= {"seq": reading.seq, "reading_time": reading.time}
        fields |= {"range": reading.range, "quality": reading.quality}
        fields |= {"arrived": reading.arrived, "simulated": reading.simulated}
    if arrival := grounds.arrival:
        fields["forecast"] = Forecast.encode(vars(arrival))
    return fields
