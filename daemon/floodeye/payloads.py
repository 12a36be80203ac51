"""The JSON payloads that a station publishes, defined once for sender and receiver.

A station builds them with `encode`, the centre validates them, and `floodeye schema` prints them.
Every size is bounded, far above what a station sends. See docs/mqtt.md.
"""

import base64
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from floodeye.config.alarms import Severity
from floodeye.config.base import MAX_COORDINATE_M, AlarmId, Id
from floodeye.readings import DischargeSource, Quality, Range, Reading, Waves, utc_text

MAX_ENTRIES = 1000  # gauges, cameras or alarms of one station
KEY_SUFFIX_CHARS = 8  # by which a status names a trusted key


class Payload(BaseModel):
    """Unknown fields are dropped, so that a newer station can add some."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def encode(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Return the JSON object of these fields, leaving out those at their default.

        A name that the model lacks is a `KeyError`. Values are not validated, because no odd value
        may keep an alarm from being stored and sent.
        """
        defaults = _defaults(cls)
        return {name: _to_json(value) for name, value in fields.items() if value != defaults[name]}


@cache
def _defaults(model: type[Payload]) -> dict[str, Any]:
    return {name: field.default for name, field in model.model_fields.items()}


def _to_json(value: Any) -> Any:
    if isinstance(value, datetime):
        return utc_text(value)
    return list(value) if isinstance(value, tuple) else value


def _in_utc(time: datetime) -> datetime:
    if not 1000 <= time.year <= 9000:  # leaves room for arithmetic
        raise ValueError("the year must be from 1000 to 9000")
    return time.astimezone(UTC)


Time = Annotated[AwareDatetime, AfterValidator(_in_utc)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Amount = Annotated[float, Field(ge=0, le=1e12)]
Volume = Annotated[float, Field(ge=0, le=1e15)]
Rate = Annotated[float, Field(ge=-1e12, le=1e12)]
Metres = Annotated[float, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
# For vocabularies that may grow: a new kind of alarm must not make an old reader drop it.
Word = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,63}$")]
Words = Annotated[tuple[Word, ...], Field(max_length=64)]
Token = Annotated[str, Field(pattern=r"^[!-~]{1,128}$")]
# Neither PostgreSQL nor XML can hold a NUL.
Text = Annotated[str, Field(max_length=8192, pattern=r"^[^\x00]*$")]
Label = Annotated[Text, Field(max_length=256)]


class ShortLevel(Payload):
    """A reading, as the status gives it."""

    seq: Count
    time: Time
    level_m: Metres | None = Field(description="Null when blind. Outside the range, the bound.")
    range: Range
    quality: Quality
    reasons: Words
    time_suspect: bool = False

    @model_validator(mode="after")
    def _is_blind_or_has_a_level(self) -> Self:
        if (self.quality == "blind") != (self.level_m is None):
            raise ValueError("level_m must be null when blind, and only then")
        return self


class LevelPayload(ShortLevel):
    """`level/<gauge>`: what one gauge saw in one burst."""

    station: Id
    gauge: Id
    series: Token = Field(description="Within one series, no seq is given twice.")
    source: Text
    frames: Count
    sigma_m: Amount | None
    simulated: bool = False
    arrived: Time | None = Field(None, description="When a picture came to an inbox.")
    late: bool = Field(False, description="The station already had a newer picture.")
    past: bool = Field(False, description="It had one that was over an hour newer.")
    volume_m3: Volume | None = None
    outflow_m3_per_s: Rate | None = Field(None, description="Net; negative while the basin fills.")
    outflow_sigma_m3_per_s: Amount | None = None
    velocity_m_s: Amount | None = Field(None, description="At the surface, across the section.")
    discharge_m3_s: Amount | None = None
    discharge_sigma_m3_s: Amount | None = None
    discharge_source: DischargeSource | None = None
    measured_share: Annotated[float, Field(ge=0, le=1)] | None = None
    flow_reasons: Words = ()

    def reading(self) -> Reading:
        """Return the reading that this payload carries."""
        return Reading(**{name: value for name, value in self if name != "series"})


class FlowPayload(LevelPayload):
    """`flow/<gauge>`: a reading once more, with the velocity and discharge measured after it."""


class WavesPayload(Payload):
    """`waves/<rig>`: what a stereo rig saw in one record. Null is what the record cannot give."""

    station: Id
    rig: Id
    seq: Count = Field(description="That of the reading that ended the record.")
    series: Token
    time: Time = Field(description="That of the same reading: the end of the record.")
    duration_s: Amount
    epochs: Count
    quality: Quality
    reasons: Words
    coverage: Annotated[float, Field(ge=0, le=1)]
    skew_s: Amount | None = Field(description="The mean time between the frames of an epoch.")
    mean_level_m: Metres | None
    significant_height_m: Amount | None
    peak_period_s: Amount | None
    spectrum: Annotated[tuple[tuple[Amount, Amount], ...], Field(max_length=512)] | None = Field(
        description="Pairs of a frequency in Hz and a density in m2/Hz."
    )
    time_suspect: bool = False


class Forecast(Payload):
    """When the water is expected at the alarm's level."""

    expected: Time
    earliest: Time
    latest: Time


class AlarmPayload(Payload):
    """`alarm/<alarm>`: an event of one alarm. An empty payload withdraws the alarm."""

    id: Token
    station: Id
    alarm: AlarmId
    kind: Word
    state: Literal["raised", "cleared"]
    severity: Severity
    time: Time
    message: Text
    gauge: Id | None
    level_m: Metres | None
    confirmed: bool
    episode: Token | None
    update: Word | None = Field(None, description="Set if the alarm was raised already.")
    acknowledged_by: Text | None = None
    exercise: bool = False
    simulated: bool = False
    time_suspect: bool = False
    past: bool = Field(False, description="It comes from a backlog, and is not news.")
    resent: bool = False
    number: Count | None = Field(None, description="Rises with each event of the station.")
    repeat_s: Amount | None = None
    camera: Id | None = None
    seq: Count | None = None
    series: Token | None = Field(None, description="That of seq. A backtest has none.")
    reading_time: Time | None = None
    arrived: Time | None = None
    range: Range | None = None
    quality: Quality | None = None
    threshold_m: Metres | None = None
    threshold_m_per_h: Amount | None = None
    rate_m_per_h: Rate | None = None
    window_s: Amount | None = None
    horizon_s: Amount | None = None
    significant_height_m: Amount | None = None
    forecast: Forecast | None = None
    volume_m3: Volume | None = None
    outflow_m3_per_s: Rate | None = Field(None, description="Net; negative while the basin fills.")
    outflow_sigma_m3_per_s: Amount | None = None
    threshold_m3_s: Amount | None = None
    discharge_m3_s: Amount | None = None
    discharge_sigma_m3_s: Amount | None = None
    discharge_source: Word | None = None
    threshold_m_s: Amount | None = None
    velocity_m_s: Amount | None = None
    flow_reasons: Words = ()


FLOW_EVENT_FIELDS = {
    "discharge": ("discharge_m3_s", "discharge_sigma_m3_s", "discharge_source", "flow_reasons"),
    "velocity": ("velocity_m_s", "flow_reasons"),
}
"""The fields of its reading that an event of each kind carries. The first is the one judged."""


class SnapshotPayload(Payload):
    """`snapshot/<camera>`: a picture with its overlay."""

    station: Id
    camera: Id
    time: Time
    event_id: Token | None = Field(description="Null unless an alarm's event caused the picture.")
    gauges: tuple[Id, ...] = Field(
        (), max_length=MAX_ENTRIES, description="The levels that come from this camera."
    )
    routine: bool = Field(False, description="Neither an alarm nor a command asked for it.")
    jpeg_base64: Annotated[str, Field(max_length=400_000, repr=False)]

    @field_validator("jpeg_base64")
    @classmethod
    def _is_a_jpeg(cls, text: str) -> str:
        if not base64.b64decode(text, validate=True).startswith(b"\xff\xd8\xff"):
            raise ValueError("is not a JPEG")
        return text

    def jpeg(self) -> bytes:
        """Decode the picture."""
        return base64.b64decode(self.jpeg_base64)


class EvidencePayload(SnapshotPayload):
    """`evidence/<camera>`: a stored picture that a command asked for. It is never the latest."""


class GaugeStatus(Payload):
    """A gauge's newest reading, and its newest good one."""

    last: ShortLevel | None
    last_good: ShortLevel | None


class CameraStatus(Payload):
    """Whether a camera gives pictures."""

    state: Word
    last_picture: Time | None
    reasons: Words = ()
    failures: Count = 0


class DiskStatus(Payload):
    """The state of the data folder."""

    mode: Word
    fault: Text | None
    series: Token
    free_mb: Amount | None
    used_mb: Amount
    quota_mb: Amount
    dropped: dict[Word, Count] = Field(max_length=64)
    snapshots_today_mb: Amount
    snapshots_withheld: Count
    set_aside: tuple[Text, ...] = Field(max_length=64)


class ClockStatus(Payload):
    """Whether the station's clock can be trusted."""

    trusted: bool
    synchronised: bool | None
    fault: Text | None = None


class SitePayload(Payload):
    """How a station is to be shown: those keys of its `[station]` that are set."""

    name: Label | None = None
    river: Label | None = None
    latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    local_timezone: Token | None = None
    units: Word | None = None


class ThresholdStatus(Payload):
    """An alarm that is set at a level."""

    gauge: Id
    kind: Word
    severity: Severity
    level_m: float


class StatusPayload(Payload):
    """`status`: how the station is. The last will has only `reason` and the required fields."""

    station: Id
    state: Literal["online", "offline"]
    version: Token
    heartbeat_s: Amount
    reason: Word | None = None
    simulated: bool = False
    time: Time | None = None
    run: Token | None = Field(None, description="New at every start of the station.")
    next_time: Time | None = None
    every_s: Amount | None = None
    fast: Word | None = None
    # None, not empty: a last will must not read as "no alarm is raised".
    gauges: dict[Id, GaugeStatus] | None = Field(None, max_length=MAX_ENTRIES)
    raised: tuple[AlarmId, ...] | None = Field(None, max_length=MAX_ENTRIES)
    unjudged: tuple[AlarmId, ...] | None = Field(
        None, max_length=MAX_ENTRIES, description="Neither raised nor known to be safe."
    )
    rules: dict[AlarmId, Text] | None = Field(None, max_length=MAX_ENTRIES)
    events: tuple[Count, Count] | None = Field(None, description="The first and last number kept.")
    cameras: dict[Id, CameraStatus] | None = Field(None, max_length=MAX_ENTRIES)
    queue_depth: Count | None = None
    disk: DiskStatus | None = None
    clock: ClockStatus | None = None
    site: SitePayload | None = None
    thresholds: dict[AlarmId, ThresholdStatus] | None = Field(None, max_length=MAX_ENTRIES)
    trusted_keys: tuple[Token, ...] | None = Field(
        None, max_length=64, description="The last characters of each key that it obeys."
    )


def encode_reading(reading: Reading) -> dict[str, Any]:
    """Return the JSON object of a reading, for stdout, the database and, with `series`, MQTT."""
    return LevelPayload.encode(vars(reading))


def encode_short_reading(reading: Reading) -> dict[str, Any]:
    """Return a reading as the status gives it: short, because that is sent all year."""
    return ShortLevel.encode({name: getattr(reading, name) for name in _defaults(ShortLevel)})


def encode_waves(waves: Waves, reading: Reading) -> dict[str, Any]:
    """Return the JSON object of a wave record. `reading` is the numbered one that ended it."""
    origin = {"station": reading.station, "rig": reading.gauge, "seq": reading.seq}
    times = {"time": reading.time, "time_suspect": reading.time_suspect}
    return WavesPayload.encode(origin | times | vars(waves))
