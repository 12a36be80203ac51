"""A reading: the one record that every part of floodeye shares."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, Self

Quality = Literal["good", "suspect", "blind"]
Range = Literal["within", "above", "below"]
DischargeSource = Literal["measured", "rated", "extrapolated"]
PAST_AFTER = timedelta(hours=1)  # a picture this much older than one at hand is a backlog
STORAGE_FIELDS = ("volume_m3", "outflow_m3_per_s", "outflow_sigma_m3_per_s")
FLOW_FIELDS = (
    *("velocity_m_s", "discharge_m3_s", "discharge_sigma_m3_s"),
    *("discharge_source", "measured_share", "flow_reasons"),
)


def describe_flow(fields: Mapping[str, Any]) -> str:
    """Word the `FLOW_FIELDS` of a reading or its payload for a terminal; empty if it has none."""
    parts = []
    if (velocity_m_s := fields.get("velocity_m_s")) is not None:
        parts.append(f"{velocity_m_s:.2f} m/s")
    if (m3_s := fields.get("discharge_m3_s")) is not None:
        parts.append(f"{m3_s:g} m3/s {fields['discharge_source']}")
    reasons = ", ".join(fields.get("flow_reasons", ()))
    return f"{', '.join(parts) or 'no flow'} ({reasons})" if reasons else ", ".join(parts)


def utc_text(time: datetime) -> str:
    """Spell a time as every payload does: 2012-05-31T22:00:00Z."""
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What one gauge saw in one burst.

    A blind reading has no level. Outside the gauge's range, `level_m` is the bound.
    `seq` is 0 until whoever emits the reading numbers it.
    `time_suspect` doubts the clock that gave `time`, and says nothing about the level.
    A picture from an inbox has the time at which it `arrived`. It is `late` if the station already
    had a newer one, and `past` if it had one that was much newer.
    Only a gauge with a basin gives a volume and an outflow, which is negative while it fills.
    Only one with a section gives a surface velocity, and one with a section or a rating a
    discharge. `flow_reasons` say why those are missing or in doubt.
    """

    station: str
    gauge: str
    seq: int = 0
    time: datetime
    source: str
    frames: int
    level_m: float | None
    sigma_m: float | None
    range: Range = "within"
    quality: Quality
    reasons: tuple[str, ...] = ()
    simulated: bool = False
    time_suspect: bool = False
    arrived: datetime | None = None
    late: bool = False
    past: bool = False
    volume_m3: float | None = None
    outflow_m3_per_s: float | None = None
    outflow_sigma_m3_per_s: float | None = None
    velocity_m_s: float | None = None
    discharge_m3_s: float | None = None
    discharge_sigma_m3_s: float | None = None
    discharge_source: DischargeSource | None = None
    measured_share: float | None = None
    flow_reasons: tuple[str, ...] = ()

    @property
    def moment(self) -> datetime:
        """When the picture was taken, as far as the station can tell."""
        return self.arrived if self.arrived and self.time_suspect else self.time

    def without_storage(self) -> Self:
        """Return the reading without a volume or an outflow."""
        return replace(self, volume_m3=None, outflow_m3_per_s=None, outflow_sigma_m3_per_s=None)

    def with_flow_reasons(self, *reasons: str) -> Self:
        """Return the reading with further `flow_reasons`, each only once."""
        return replace(self, flow_reasons=tuple(dict.fromkeys((*self.flow_reasons, *reasons))))

    @classmethod
    def from_payload(cls, payload: dict[str, Any]) -> Self:
        """Rebuild a reading from the JSON object that this station stored."""
        times = {k: datetime.fromisoformat(payload[k]) for k in ("time", "arrived") if k in payload}
        reasons = {"reasons": payload["reasons"], "flow_reasons": payload.get("flow_reasons", ())}
        fields: dict[str, Any] = payload | times | {k: tuple(v) for k, v in reasons.items()}
        return cls(**fields)


@dataclass(frozen=True, kw_only=True)
class Waves:
    """What a rig saw in one record. A statistic is None where the record cannot give it.

    The spectrum is (frequency in Hz, density in m2/Hz) pairs.
    """

    duration_s: float
    epochs: int
    quality: Quality
    reasons: tuple[str, ...] = ()
    coverage: float = 0.0
    skew_s: float | None = None
    mean_level_m: float | None = None
    significant_height_m: float | None = None
    peak_period_s: float | None = None
    spectrum: tuple[tuple[float, float], ...] | None = None
