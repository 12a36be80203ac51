"""What an alarm remembers, and what it announces."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, Self

from floodeye.config.alarms import LevelAlarm
from floodeye.readings import Reading, utc_text

Transition = Literal["raised", "cleared"]


@dataclass(frozen=True)
class AlarmState:
    """All that an alarm carries from one reading to the next, and across a restart."""

    raised: bool = False
    unsafe_at: datetime | None = None  # the time of the last reading that raised or upheld it

    def record(self) -> dict[str, Any]:
        return {"raised": self.raised, "unsafe_at": self.unsafe_at and self.unsafe_at.isoformat()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        unsafe_at = record["unsafe_at"]
        return cls(record["raised"], unsafe_at and datetime.fromisoformat(unsafe_at))


@dataclass(frozen=True)
class AlarmEvent:
    """One change of one alarm, with the reading that caused it."""

    rule: LevelAlarm
    state: Transition
    reading: Reading
    message: str

    def payload(self, event_id: str) -> dict[str, Any]:
        reading = self.reading
        return {
            "id": event_id,
            "station": reading.station,
            "alarm": self.rule.id,
            "gauge": reading.gauge,
            "kind": self.rule.kind,
            "state": self.state,
            "severity": self.rule.severity,
            "time": utc_text(reading.time),
            "seq": reading.seq,
            "level_m": reading.level_m,
            "threshold_m": self.rule.level_m,
            "range": reading.range,
            "quality": reading.quality,
            "message": self.message,
            **({"simulated": True} if reading.simulated else {}),
        }
