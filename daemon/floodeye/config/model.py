"""The station file as a whole, and its sections `[station]`, `[schedule]` and `[storage]`."""

from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationInfo, field_validator

from floodeye.config.alarms import Alarm, AlarmRule, Cap, FlowAlarm, StationAlarms, WaveAlarm
from floodeye.config.base import LocalPath, Section
from floodeye.config.cameras import Camera
from floodeye.config.gauges import Basin, Combined, Gauge, Rig
from floodeye.config.notices import MAX_TARGETS, AppriseTarget, Email, HeartbeatTarget, Webhook
from floodeye.config.services import HomeAssistant, Mqtt, Remote, Web
from floodeye.config.site import SiteKeys, ZoneName
from floodeye.display import Site, make_site

DEFAULT_FAST_EVERY_S = 60.0

MB = 1_000_000


class Station(SiteKeys):
    """The station's name and place, its time zone and where it keeps its data."""

    timezone: ZoneName = "UTC"
    """The IANA zone of times that give no offset, as in file names and EXIF; output is always in
    UTC. For a camera clock that stays at UTC+1 all year, write `"Etc/GMT-1"`: the sign is reversed.
    """
    data_dir: LocalPath = Field(default=Path("data"), validate_default=True)
    """The folder for all that the station writes."""
    trust_clock: bool = False
    """Set it if the clock is kept right in a way that the station cannot see, as by the host of a
    virtual machine. A clock that is in the past is still doubted.
    """

    @property
    def zone(self) -> ZoneInfo:
        """The time zone that `timezone` names."""
        return ZoneInfo(self.timezone)

    @property
    def site(self) -> Site:
        """How the station is shown to people."""
        return make_site(self.id, **self.site_keys())

    def site_keys(self) -> dict[str, Any]:
        """Return the keys that are set, with `timezone` standing in for `local_timezone`."""
        zone = {} if self.timezone == "UTC" else {"local_timezone": self.timezone}
        return zone | super().site_keys()


class Schedule(Section):
    """How often the station measures and reports. See docs/station.md."""

    every_s: Annotated[float, Field(ge=0.1, le=86_400)]
    """Seconds from the start of one cycle to the start of the next."""
    fast_every_s: Annotated[float, Field(ge=0, le=86_400)] | None = None
    """The interval while an alarm is raised or the level moves quickly; if unset, 60, or `every_s`
    if that is shorter. 0 means back-to-back, at most 10 bursts a second, and the value of `every_s`
    turns it off.
    """
    fast_rate_m_per_h: Annotated[float, Field(gt=0)] = 0.1
    """The rise or fall that counts as quick. On a tidal site, set it above the tide's."""
    status_every_s: Annotated[float, Field(ge=1, le=86_400)] = 900.0
    """Seconds between two `status` messages when nothing changes."""

    def interval_s(self, fast: bool) -> float:
        """Return the seconds between cycles at the usual or the fast pace; 0 is back-to-back."""
        if not fast:
            return self.every_s
        return (
            min(self.every_s, DEFAULT_FAST_EVERY_S)
            if self.fast_every_s is None
            else self.fast_every_s
        )

    @field_validator("fast_every_s")
    @classmethod
    def _check_fast_interval(cls, fast_s: float | None, info: ValidationInfo) -> float | None:
        if fast_s is not None and fast_s > info.data.get("every_s", fast_s):
            raise ValueError("is longer than every_s; shorten it, or leave it out")
        if fast_s is not None and 0 < fast_s < 0.1:
            raise ValueError("must be at least 0.1, or 0 for back-to-back bursts")
        return fast_s


class Storage(Section):
    """How much the station keeps on disk, and spends on pictures. See docs/station.md."""

    quota_mb: Annotated[float, Field(ge=1, le=10_000_000)] = 2000.0
    """The room for the database and evidence images together, in units of 1,000,000 bytes. Allow
    about 6 MB more for SQLite's log and spare pages.
    """
    evidence_every_s: Annotated[float, Field(ge=0, le=31_536_000)] = 600.0
    """The least time between two routine evidence images of one gauge. 0 keeps one for every
    reading.
    """
    snapshots_mb_per_day: Annotated[float, Field(ge=0, le=100_000)] = 2.0
    """The payload of snapshots that may be queued for MQTT in one UTC day. 0 sends none."""
    snapshot_every_s: Annotated[float, Field(ge=0, le=31_536_000)] = 3600.0
    """The least time between two routine snapshots of one camera, each up to 16 kB; a sixth of it
    while an alarm on the water is raised. They slow down to fit the budget. 0 sends none.
    """


class Config(Section):
    """A whole station file."""

    station: Station
    """Required."""
    cameras: tuple[Camera, ...]
    """Required."""
    gauges: tuple[Gauge, ...] = ()
    """A station needs at least one gauge or rig."""
    rigs: tuple[Rig, ...] = ()
    """Optional."""
    combined: tuple[Combined, ...] = ()
    """Optional."""
    alarms: tuple[Alarm, ...] = ()
    """When to warn about the water. For several stages on one gauge, write an alarm for each;
    without any, the station never warns of a flood. See docs/alarms.md.
    """
    station_alarms: StationAlarms = StationAlarms()
    """Optional: these alarms are on without it."""
    schedule: Schedule | None = None
    """Only `floodeye run` needs it."""
    mqtt: Mqtt | None = None
    """Optional: without it, the station reports to no centre."""
    notices: tuple[AppriseTarget, ...] = Field(default=(), max_length=MAX_TARGETS)
    """Optional: phones and chats that the station itself tells of alarms. See docs/notices.md."""
    webhooks: tuple[Webhook, ...] = Field(default=(), max_length=32)
    """Optional: programs that the station itself tells of alarms."""
    emails: tuple[Email, ...] = Field(default=(), max_length=32)
    """Optional: people whom the station itself tells of alarms by e-mail."""
    heartbeat: HeartbeatTarget | None = None
    """Optional: an outside service that the station calls for as long as it can warn."""
    storage: Storage = Storage()
    """Optional."""
    remote: Remote = Remote()
    """Optional: without a key, remote control is off."""
    homeassistant: HomeAssistant | None = None
    """Optional: the section turns discovery on, even if it is empty."""
    cap: Cap = Cap()
    """Optional."""
    web: Web | None = None
    """Optional: the section turns the station's page on, even if it is empty. `floodeye run --once`
    ignores it.
    """

    @property
    def has_targets(self) -> bool:
        """Whether the station itself tells anyone of its alarms."""
        return bool(self.notices or self.webhooks or self.emails)

    @property
    def warns_nobody(self) -> bool:
        """Whether its alarms have nowhere to go."""
        return not (self.mqtt or self.has_targets)

    @property
    def source_by_gauge(self) -> dict[str, str]:
        """The id of what measures each gauge and rig: the gauge's camera, or the rig itself."""
        cameras = {gauge.id: gauge.camera for gauge in self.gauges}
        return cameras | {rig.id: rig.id for rig in self.rigs}

    @property
    def level_ids(self) -> list[str]:
        """The ids of everything that gives readings: gauges, rigs and combined gauges."""
        return [*self.source_by_gauge, *(combined.id for combined in self.combined)]

    @property
    def has_ratings(self) -> bool:
        """Whether any gauge, rig or combined gauge has a rating."""
        entries: list[Gauge | Rig | Combined] = [*self.gauges, *self.rigs, *self.combined]
        return any(entry.rating for entry in entries)

    @property
    def flow_cameras(self) -> set[str]:
        """The ids of the cameras with a gauge that measures flow."""
        return {gauge.camera for gauge in self.gauges if gauge.measures_flow}

    @property
    def basins(self) -> dict[str, Basin]:
        """The basin of each gauge, rig or combined gauge that has one, by its id."""
        entries: list[Gauge | Rig | Combined] = [*self.gauges, *self.rigs, *self.combined]
        return {entry.id: entry.basin for entry in entries if entry.basin}

    @property
    def level_alarms(self) -> tuple[AlarmRule, ...]:
        """The alarms on a level or its trend."""
        return tuple(alarm for alarm in self.alarms if isinstance(alarm, AlarmRule))

    @property
    def wave_alarms(self) -> tuple[WaveAlarm, ...]:
        """The alarms on a rig's wave height."""
        return tuple(alarm for alarm in self.alarms if isinstance(alarm, WaveAlarm))

    @property
    def flow_alarms(self) -> tuple[FlowAlarm, ...]:
        """The alarms on a discharge or a velocity."""
        return tuple(alarm for alarm in self.alarms if isinstance(alarm, FlowAlarm))

    def cameras_of(self, rig: Rig) -> tuple[Camera, ...]:
        """Return a rig's cameras, in the rig's order."""
        by_id = {camera.id: camera for camera in self.cameras}
        return tuple(by_id[id_] for id_ in rig.cameras)

    def serves_only_rigs(self, camera: Camera) -> bool:
        """Tell whether a camera belongs to a rig and has no gauge."""
        in_rig = any(camera.id in rig.cameras for rig in self.rigs)
        return in_rig and camera.id not in self.source_by_gauge.values()
