"""What the centre remembers of each station.

All these records are stored as JSON in the table `present`, so their field names are part of the
database's format.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, get_type_hints

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Connection, select

from floodeye.centre import tables
from floodeye.centre.database import CentreDatabase
from floodeye.centre.records import Silence, SilenceReason, SnapshotInfo
from floodeye.config.alarms import Severity
from floodeye.notify.incidents import Incident
from floodeye.payloads import AlarmPayload, LevelPayload, StatusPayload, WavesPayload
from floodeye.remote.messages import CommandResult, ConfigState

log = logging.getLogger(__name__)

DEFAULT_HEARTBEAT_S = 900.0  # until a status gives the station's own
MAX_TRIES = 5  # requests for one gap
MAX_ASKED = 10_000  # readings in one request
_MAX_GAPS = 200


@dataclass(frozen=True)
class Gap:
    """A run of missing numbers, from `first` to `last` inclusive."""

    first: int
    last: int
    since: datetime  # when it was noticed, last shrank or was last asked for
    tries: int = 0

    @property
    def size(self) -> int:
        """How many numbers are missing."""
        return self.last - self.first + 1


@dataclass(frozen=True)
class GapTracker:
    """Which numbers of a series of readings or events are missing, and when to ask for them.

    It counts from the first number received, unless told to expect more.
    """

    lowest: int
    highest: int
    gaps: tuple[Gap, ...] = ()
    filled: datetime | None = None  # when an older number last arrived, as from a backlog

    @property
    def missing(self) -> int:
        """How many numbers are missing in all gaps."""
        return sum(gap.size for gap in self.gaps)

    def with_received(self, seq: int, now: datetime) -> "GapTracker":
        """Return the tracker after `seq` has arrived."""
        if seq > self.highest:
            return replace(self.with_expected(seq - 1, now), highest=seq)
        if seq < self.lowest:
            gaps = (Gap(seq + 1, self.lowest - 1, now), *self.gaps)
            return replace(self, lowest=seq, gaps=_limit_gaps(gaps), filled=now)
        for index, gap in enumerate(self.gaps):
            if gap.first <= seq <= gap.last:
                rest = (Gap(gap.first, seq - 1, now), Gap(seq + 1, gap.last, now))
                gaps = (*self.gaps[:index], *rest, *self.gaps[index + 1 :])
                return replace(self, gaps=_limit_gaps(gaps), filled=now)
        return self

    def with_expected(self, seq: int, now: datetime) -> "GapTracker":
        """Return the tracker once the station is known to have numbered up to `seq`."""
        if seq <= self.highest:
            return self
        gaps = (*self.gaps, Gap(self.highest + 1, seq, now))
        return replace(self, highest=seq, gaps=_limit_gaps(gaps))

    def due(self, now: datetime, quiet_s: float) -> Gap | None:
        """Return the newest gap that has waited long enough, unless a backlog is still arriving.

        The wait is `quiet_s`, tripled at each try.
        """
        if self.filled and (now - self.filled).total_seconds() < quiet_s:
            return None
        waited = (g for g in self.gaps if (now - g.since).total_seconds() >= quiet_s * 3**g.tries)
        return max(waited, key=lambda gap: gap.last, default=None)

    def with_request(self, gap: Gap, now: datetime) -> "GapTracker":
        """Return the tracker with one more try at `gap`, or without the gap after its last try."""
        tried = (replace(g, since=now, tries=g.tries + 1) if g == gap else g for g in self.gaps)
        return replace(self, gaps=tuple(g for g in tried if g.tries <= MAX_TRIES))


def _limit_gaps(gaps: tuple[Gap, ...]) -> tuple[Gap, ...]:
    """Drop empty gaps, and join the two oldest if there are too many. Asking twice does no harm."""
    gaps = tuple(gap for gap in gaps if gap.size > 0)
    if len(gaps) > _MAX_GAPS:
        return (replace(gaps[0], last=gaps[1].last), *gaps[2:])
    return gaps


@dataclass(frozen=True)
class Life:
    """When a station's next message is due, by the centre's clock: `interval_s` after `since`."""

    since: datetime
    interval_s: float = DEFAULT_HEARTBEAT_S
    fear: SilenceReason = "no_heartbeat"  # the reason of the silence, if no message comes
    heard: datetime | None = None  # the last live message


@dataclass(frozen=True)
class LatestLevel:
    """A gauge's newest reading, and when it arrived."""

    level: LevelPayload
    received: datetime


@dataclass(frozen=True)
class BoardIdentity:
    """Which board sends under a station's id: its series and run, as its statuses give them.

    A restart or a new card changes those names once. Twins, which are two boards with one id,
    change them back and forth.
    """

    names: tuple[str, ...] = ()
    former: tuple[str, ...] = ()
    settles: datetime | None = None  # by when a board that it has displaced would be back
    returns: int = 0  # how often a former name came back, with no long pause between
    returned: datetime | None = None

    @property
    def has_twin(self) -> bool:
        """Whether two boards share the id.

        Fewer than three returns can come of a lost database, or of messages delivered twice.
        """
        return self.returns >= 3


@dataclass(frozen=True)
class RaisedAlarm:
    """What the centre knows of a raised alarm, besides its newest event."""

    received: datetime
    told: datetime  # when people were last notified of it
    reach: Severity  # the highest severity of its episode
    rival: AlarmPayload | None = None  # a newer event, which may be from another board


@dataclass(frozen=True)
class StationState:
    """One station's state. It is never changed in place, so a failed transaction needs no undo."""

    id: str
    life: Life
    silence: Silence | None = None
    retired_by: str | None = None
    status: StatusPayload | None = None
    config: ConfigState | None = None
    results: tuple[CommandResult, ...] = ()
    gauges: dict[str, LatestLevel] = field(default_factory=dict)
    flows: dict[str, LatestLevel] = field(default_factory=dict)  # the newest whose flow is final
    waves: dict[str, WavesPayload] = field(default_factory=dict)
    alarms: dict[str, AlarmPayload] = field(default_factory=dict)  # each alarm's present event
    held: dict[str, RaisedAlarm] = field(default_factory=dict)
    unexplained: tuple[str, ...] = ()  # alarms that the status lists, with no event
    sender: BoardIdentity = BoardIdentity()
    status_received: datetime | None = None  # of the last status that was not retained
    disputed: datetime | None = None  # since when its statuses differ from `alarms`
    event_ledger: GapTracker | None = None
    events_before: int = 0  # the station's last event number when the centre first heard of it
    pictures: dict[str, SnapshotInfo] = field(default_factory=dict)
    ledgers: dict[str, GapTracker] = field(default_factory=dict)  # of readings, by series
    counts: dict[str, int] = field(default_factory=dict)
    last_fault: str | None = None
    incidents: dict[str, Incident] = field(default_factory=dict)  # the open ones, by topic

    @property
    def series(self) -> str | None:
        """The series in which the station last said that it numbers its readings."""
        return self.status.disk.series if self.status and self.status.disk else None


_FIELD_ADAPTERS: dict[str, TypeAdapter[Any]] = {
    name: TypeAdapter(kind) for name, kind in get_type_hints(StationState).items() if name != "id"
}


def load_states(database: CentreDatabase) -> dict[str, StationState]:
    """Read every station's state. A field that cannot be read is logged and left at its default."""
    found: dict[str, dict[str, Any]] = defaultdict(lambda: {"life": Life(datetime.now(UTC))})
    for station, part, body in database.rows(select(tables.present)):
        try:
            found[station][part] = _FIELD_ADAPTERS[part].validate_json(body)
        except (KeyError, ValidationError):
            log.warning("The stored %s of %s cannot be read, and is left out", part, station)
    return {station: StationState(station, **fields) for station, fields in found.items()}


def save_states(
    connection: Connection, states: Iterable[StationState], before: Mapping[str, StationState]
) -> None:
    """Write the fields of the states that are no longer the same objects as in `before`."""
    rows = []
    for state in states:
        old = before.get(state.id)
        for name, adapter in _FIELD_ADAPTERS.items():
            value = getattr(state, name)
            if old is None or value is not getattr(old, name):
                body = adapter.dump_json(value).decode()
                rows.append({"station": state.id, "part": name, "body": body})
    tables.upsert(connection, tables.present, rows)
