"""What the centre remembers of a station. Each field of `State` is stored as a JSON row."""

from dataclasses import dataclass, field
from datetime import datetime

from floodeye.centre.records import Picture, Silence, SilenceReason
from floodeye.centre.store.gaps import Ledger
from floodeye.exchange.payloads import Alarm, Level, Waves
from floodeye.exchange.status import Status
from floodeye.remote.messages import CommandResult, ConfigState

DEFAULT_HEARTBEAT_S = 900.0  # until a status says


@dataclass(frozen=True)
class Life:
    """When word is next expected, by the centre's clock: `interval_s` after `since`."""

    since: datetime
    interval_s: float = DEFAULT_HEARTBEAT_S
    fear: SilenceReason = "no_heartbeat"  # what it means if none comes
    heard: datetime | None = None


@dataclass(frozen=True)
class Latest:
    level: Level
    received: datetime


@dataclass(frozen=True)
class State:
    """Never changed in place, so a failed transaction leaves nothing to undo."""

    id: str
    life: Life
    silence: Silence | None = None
    retired_by: str | None = None
    status: Status | None = None
    config: ConfigState | None = None
    results: tuple[CommandResult, ...] = ()
    gauges: dict[str, Latest] = field(default_factory=dict)
    waves: dict[str, Waves] = field(default_factory=dict)
    alarms: dict[str, Alarm] = field(default_factory=dict)
    unexplained: tuple[str, ...] = ()
    pictures: dict[str, Picture] = field(default_factory=dict)
    ledgers: dict[str, Ledger] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    last_fault: str | None = None

    @property
    def series(self) -> str | None:
        """The one that the station last said it numbers in."""
        return self.status.disk.series if self.status and self.status.disk else None
