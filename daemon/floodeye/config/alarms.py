"""The sections that say when and how to warn: `[[alarms]]`, `[station_alarms]` and `[cap]`."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, Self, get_args

from pydantic import AfterValidator, Field, field_validator, model_validator

from floodeye.config.base import Id, Section

Severity = Literal["watch", "warning", "emergency"]
SEVERITIES: tuple[Severity, ...] = "watch", "warning", "emergency"  # in rising order
StationKind = Literal["blind", "silent", "camera_lost", "camera_moved", "disk", "clock"]

BRIDGE_S = 3600.0  # how far before its window a trend reaches, to cross a gap
_DAY_S = 86_400


def _check_repeat(repeat_s: float) -> float:
    if 0 < repeat_s < 1:
        raise ValueError("must be at least 1, or 0 for no repeats")
    return repeat_s


Seconds = Annotated[float, Field(ge=0, le=30 * _DAY_S)]
Repeat = Annotated[Seconds, AfterValidator(_check_repeat)]
Window = Annotated[float, Field(ge=1, le=2 * _DAY_S)]
Hysteresis = Annotated[float, Field(ge=0)]

LatLon = tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]]
"""Latitude, then longitude, in WGS 84 degrees."""
CapText = Annotated[str, Field(min_length=1, max_length=2000)]


class GaugeAlarm(Section):
    """The keys that every alarm on a gauge has."""

    # Each kind sets these: the key that events report and the centre edits, and its unit.
    threshold_key: ClassVar[str]
    threshold_unit: ClassVar[Literal["m", "m/h", "m3/s", "m/s"]]

    id: Id
    """The alarm's name in events, and the last level of its topic."""
    gauge: Id
    """The `id` of the gauge, rig or combined gauge that it watches."""
    severity: Severity
    """How severe the alarm is."""
    hold_s: Seconds = 600.0
    """How long the water must be seen to be safe before the alarm clears."""
    repeat_s: Repeat = 1800.0
    """How often the alarm repeats until it is acknowledged: at least 1, or 0 for never."""

    @property
    @abstractmethod
    def lookback_s(self) -> float:
        """The span of earlier readings that the rule judges."""


class LevelAlarm(GaugeAlarm):
    """Raised when the water reaches `level_m`; cleared once it is `hysteresis_m` back from it."""

    threshold_key = "level_m"
    threshold_unit = "m"

    kind: Literal["above", "below"]
    """Whether high or low water raises the alarm."""
    level_m: float
    """The threshold, on the gauge's datum."""
    hysteresis_m: Hysteresis = 0.05
    """How far back from the threshold the water is safe. Set it wider than the site's waves and the
    scatter of readings, so that one crest gives one alarm.
    """

    @property
    def lookback_s(self) -> float:
        """Zero: one reading decides."""
        return 0.0

    @property
    def side(self) -> Literal["above", "below"]:
        """The side of `level_m` on which the danger lies."""
        return self.kind


class RateAlarm(GaugeAlarm):
    """Raised when the water moves at `rate_m_per_h` over `window_s`; cleared at half that."""

    threshold_key = "rate_m_per_h"
    threshold_unit = "m/h"

    kind: Literal["rise", "fall"]
    """Whether rising or falling water raises the alarm."""
    rate_m_per_h: Annotated[float, Field(gt=0)]
    """The threshold. It is positive for a fall too."""
    window_s: Window
    """How far back the trend looks."""

    @property
    def lookback_s(self) -> float:
        """The trend's window."""
        return self.window_s


class ForecastAlarm(GaugeAlarm):
    """Raised when the rising water is expected at `level_m` within `horizon_s`, or is there."""

    threshold_key = "level_m"
    threshold_unit = "m"

    kind: Literal["forecast"]
    """Selects this kind."""
    level_m: float
    """The level to warn of, on the gauge's datum."""
    horizon_s: Window
    """How far ahead the forecast looks."""
    window_s: Window | None = None
    """How far back the trend looks. If unset, a third of the horizon, and at least 600."""
    hysteresis_m: Hysteresis = 0.05
    """The water is safe once it would stay this far under `level_m` for 1.5 horizons. Set it wider
    than the site's waves.
    """

    @property
    def lookback_s(self) -> float:
        """The trend's window, with the default filled in."""
        return self.window_s or max(600.0, self.horizon_s / 3)

    @property
    def side(self) -> Literal["above", "below"]:
        """The side of `level_m` on which the danger lies."""
        return "above"


class WaveAlarm(GaugeAlarm):
    """Raised when a rig's significant wave height reaches `height_m`."""

    threshold_key = "height_m"
    threshold_unit = "m"

    kind: Literal["waves"]
    """Selects this kind. `gauge` must be the id of a rig."""
    height_m: Annotated[float, Field(gt=0, le=100)]
    """The threshold of the significant wave height in a record."""
    hysteresis_m: Hysteresis | None = None
    """How much lower the waves must be to be safe; it must be under `height_m`. If unset, a fifth
    of `height_m`.
    """

    @property
    def lookback_s(self) -> float:
        """Zero: one record decides."""
        return 0.0

    @property
    def clearing_margin_m(self) -> float:
        """The hysteresis in force.

        Records of one sea scatter in proportion to its height, so the default is a share of it.
        """
        return round(0.2 * self.height_m, 9) if self.hysteresis_m is None else self.hysteresis_m

    @model_validator(mode="after")
    def _check_can_clear(self) -> Self:
        if self.clearing_margin_m >= self.height_m:
            raise ValueError("hysteresis_m must be under height_m, or the alarm would never clear")
        return self


class _FlowAlarm(GaugeAlarm):
    """What alarms on discharge and on velocity share. `threshold_key` names a reading's field."""

    hysteresis_key: ClassVar[str]

    @property
    def lookback_s(self) -> float:
        """Zero: there is no trend."""
        return 0.0

    @property
    def threshold(self) -> float:
        """The threshold, in `threshold_unit`."""
        return float(getattr(self, self.threshold_key))

    @property
    def clearing_margin(self) -> float:
        """The hysteresis in force. A flow's error grows with it, so the default is a share."""
        given: float | None = getattr(self, self.hysteresis_key)
        return round(0.1 * self.threshold, 9) if given is None else given

    @model_validator(mode="after")
    def _check_can_clear(self) -> Self:
        if self.clearing_margin >= self.threshold:
            keys = f"{self.hysteresis_key} must be under {self.threshold_key}"
            raise ValueError(f"{keys}, or the alarm would never clear")
        return self


class DischargeAlarm(_FlowAlarm):
    """Raised when the measured or rated discharge reaches `discharge_m3_s`."""

    threshold_key = "discharge_m3_s"
    threshold_unit = "m3/s"
    hysteresis_key = "hysteresis_m3_s"

    kind: Literal["discharge"]
    """Selects this kind. `gauge` must measure flow, or have a `rating`."""
    discharge_m3_s: Annotated[float, Field(gt=0, le=1_000_000)]
    """The threshold."""
    hysteresis_m3_s: Hysteresis | None = None
    """How far under the threshold the discharge is safe. If unset, a tenth of the threshold."""


class VelocityAlarm(_FlowAlarm):
    """Raised when the surface velocity across the section reaches `velocity_m_s`."""

    threshold_key = "velocity_m_s"
    threshold_unit = "m/s"
    hysteresis_key = "hysteresis_m_s"

    kind: Literal["velocity"]
    """Selects this kind. `gauge` must measure flow."""
    velocity_m_s: Annotated[float, Field(gt=0, le=30)]
    """The threshold."""
    hysteresis_m_s: Hysteresis | None = None
    """How far under the threshold the velocity is safe. If unset, a tenth of the threshold."""


AlarmRule = LevelAlarm | RateAlarm | ForecastAlarm
"""An alarm on the level."""
FlowAlarm = DischargeAlarm | VelocityAlarm
WaterAlarm = AlarmRule | WaveAlarm | FlowAlarm
"""Any alarm on a gauge."""
Alarm = Annotated[WaterAlarm, Field(discriminator="kind")]
AlarmWithLevel = LevelAlarm | ForecastAlarm
"""An alarm set at a `level_m`, which a hydrograph draws and the gauge's range must hold."""

ALARM_MODELS: dict[str, type[GaugeAlarm]] = {
    kind: model
    for model in get_args(WaterAlarm)
    for kind in get_args(model.model_fields["kind"].annotation)
}
"""The model of each kind. A kind that a station reports may be newer, and so absent."""
THRESHOLD_KEYS = {kind: model.threshold_key for kind, model in ALARM_MODELS.items()}
LEVEL_KINDS = tuple(
    kind for kind, model in ALARM_MODELS.items() if issubclass(model, AlarmWithLevel)
)


class StationAlarms(Section):
    """How long each of the station's own faults may last before it is an alarm.

    Blindness and camera faults also wait at least 1.5 times `every_s`, and silence 3 times. See
    docs/alarms.md.
    """

    blind_s: Seconds = 3600.0
    """The delay of `_blind.GAUGE`: no level, for a reason other than a lost or moved camera. At a
    site with no lamp, make it longer than a night.
    """
    silent_s: Seconds = 21_600.0
    """The delay of `_silent.GAUGE`: no reading has arrived, as when an inbox gets no files."""
    camera_s: Seconds = 900.0
    """The delay of `_camera_lost.CAMERA`, when a live camera gives no picture, and of
    `_camera_moved.CAMERA`, when the view no longer matches the reference.
    """
    disk_s: Seconds = 300.0
    """The delay of `_disk`: the disk is in trouble."""
    clock_s: Seconds = 3600.0
    """The delay of `_clock`: the clock cannot be trusted."""
    severity: Severity = "watch"
    """The severity of all these alarms."""
    repeat_s: Repeat = 21_600.0
    """How often each repeats until it is acknowledged: at least 1, or 0 for never."""
    off: tuple[StationKind, ...] = ()
    """The faults that raise no alarm."""


class Cap(Section):
    """Who issues the station's CAP messages, and for which area. See docs/integrations.md."""

    sender: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """A globally unique name, with no space, comma, `<` or `&`. If unset, `floodeye.<station>`."""
    sender_name: CapText | None = None
    """The issuer's name, for people."""
    scope: Literal["restricted", "public"] = "restricted"
    """`"public"` marks real alarms on the water as fit for the public. It is not the default, since
    the station cannot know that its owner may warn the public.
    """
    area: CapText | None = None
    """The area in words. If unset, `At station <station>`."""
    polygon: Annotated[tuple[LatLon, ...], Field(max_length=500)] = ()
    """Three or more corners of the area, as `[latitude, longitude]` in WGS 84 degrees. The station
    closes the ring.
    """
    instruction: CapText | None = None
    """What people should do. Only real, raised alarms on the water carry it."""
    expires_s: Annotated[float, Field(ge=600, le=604_800)] = 21_600.0
    """How long a message holds. It is renewed after half of that time while the alarm is raised."""

    @field_validator("sender")
    @classmethod
    def _check_sender(cls, sender: str | None) -> str | None:
        if sender and (not sender.isprintable() or set(sender) & set(" ,<&")):
            raise ValueError('may hold no space, comma, < or &; write it like "floods@example.org"')
        return sender

    @field_validator("polygon")
    @classmethod
    def _check_polygon(cls, corners: tuple[LatLon, ...]) -> tuple[LatLon, ...]:
        if corners and len(set(corners)) < 3:
            raise ValueError("needs at least three different [latitude, longitude] corners")
        return corners


def highest_severity(*severities: Severity) -> Severity:
    """Return the highest of the severities."""
    return max(severities, key=SEVERITIES.index)
