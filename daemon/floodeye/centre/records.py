"""The records that the centre's store gives to the pages and the API.

Text in these records came from stations, so it must be escaped.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from floodeye.config.alarms import Severity
from floodeye.display import Site
from floodeye.notify.incidents import Incident
from floodeye.payloads import AlarmPayload, LevelPayload, StatusPayload, WavesPayload
from floodeye.remote.messages import CommandResult, ConfigState

Condition = Literal["emergency", "warning", "silent", "watch", "unknown", "no_level", "ok"]
"""Worst first. `unknown` is out of contact but not yet an alarm; `no_level` is blind or stale."""

Contact = Literal["online", "sleeping", "unknown", "silent"]
SilenceReason = Literal["lost", "stopped", "no_heartbeat", "overdue"]

LevelPoint = tuple[float, float | None]
"""A time in seconds since 1970, and the level in metres, or None if the gauge was blind."""

# Ids of the centre's own entries about a station, beside `floodeye.notify.notice.SILENCE`.
DUPLICATE_ID, CONFIGURATION = "_duplicate_id", "_configuration"

CENTRE = "_centre"
"""The station id in the centre's entries about itself. No real station's id starts with `_`."""

NOT_COLLECTING = "Not collecting: "
"""The start of the sentence by which the pages recognise the collector's fault."""


@dataclass(frozen=True)
class Silence:
    """The centre's alarm about a silent station. Times are by the centre's clock."""

    id: str
    reason: SilenceReason
    raised: datetime
    acknowledged_by: str | None = None
    severity: Severity = "warning"  # or that of the most severe alarm that was raised


@dataclass(frozen=True)
class GaugeView:
    """A gauge's level. `current` is None when the station is out of contact or `last` is stale."""

    id: str
    current: LevelPayload | None
    last: LevelPayload
    received: datetime
    waves: WavesPayload | None = None
    points: tuple[LevelPoint, ...] = ()  # a few of the hours up to `last`, oldest first
    rate_m_per_h: float | None = None  # None unless it is current and the readings can tell
    flow: LevelPayload | None = None  # whose flow to show: `current`, or briefly the one before


@dataclass(frozen=True)
class SnapshotInfo:
    """A camera's latest snapshot, without its bytes."""

    camera: str
    time: datetime
    received: datetime
    event_id: str | None


@dataclass(frozen=True, kw_only=True)
class StationView:
    """A station as it is now. Its raised alarms stay while it is silent."""

    id: str
    site: Site
    condition: Condition
    contact: Contact
    last_heard: datetime | None
    silence: Silence | None
    gauges: tuple[GaugeView, ...]
    raised: tuple[AlarmPayload, ...]  # worst first; a forecast alarm has its `forecast`
    incidents: tuple[Incident, ...]  # worst first; never show their `key`
    unexplained: tuple[str, ...]  # raised by the station's status, with no event to say why
    status: StatusPayload | None  # the last one with details; `contact` says whether it still holds
    config: ConfigState | None
    results: tuple[CommandResult, ...]  # the latest few, newest first
    pictures: tuple[SnapshotInfo, ...]
    missing: int  # readings in open gaps
    counts: Mapping[str, int]  # repeat, malformed, over_rate, over_limit, future, given_up
    last_fault: str | None  # what was wrong with the last message that was refused
    simulated: bool
    retired_by: str | None
    has_twin: bool = False  # another board uses the same id
