"""When cycles start."""

import logging
import math
from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from floodeye.station.clock import wall_offset_s

log = logging.getLogger(__name__)

CLOCK_STEP_S = 2.0  # more than NTP slews between two looks at the clock
_ROUNDING_S = 1e-4  # lest a slot's own time, rounded down, be taken for a moment before it


def next_slot(after: datetime, every_s: float) -> datetime:
    """Slots are whole multiples of `every_s` since 1970-01-01T00:00Z."""
    slot = math.floor((after.timestamp() + _ROUNDING_S) / every_s) + 1
    return datetime.fromtimestamp(slot * every_s, UTC)


class _Slots(BaseTrigger):  # type: ignore[misc]
    """Never names a missed slot. APScheduler lists them all before it coalesces them, and its
    own interval trigger would fill the memory when the clock leaps from 1970 to today.
    """

    def __init__(self, every_s: float) -> None:
        self._every_s = every_s

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return next_slot(max(now, previous_fire_time or now), self._every_s)


class Timetable:
    """Calls `trigger` at once, then in every slot. It must return without blocking."""

    def __init__(
        self,
        every_s: float,
        trigger: Callable[[], None],
        offset_s: Callable[[], float] = wall_offset_s,
    ) -> None:
        self._every_s = every_s
        self._trigger = trigger
        self._offset_s = offset_s
        self._known_offset_s = offset_s()
        # DebugExecutor calls the job on the scheduler's own thread, which is all a trigger needs.
        self._scheduler = BackgroundScheduler(timezone=UTC, executors={"default": DebugExecutor()})

    def start(self) -> None:
        self._scheduler.start()
        self._plan()
        self._trigger()

    def stop(self) -> None:
        self._scheduler.shutdown()

    def change(self, every_s: float) -> None:
        if every_s != self._every_s:
            self._every_s = every_s
            self._plan()

    def watch_clock(self) -> None:
        """Call every second or so: APScheduler would sit out the whole of a step back."""
        offset_s = self._offset_s()
        step_s, self._known_offset_s = offset_s - self._known_offset_s, offset_s
        if abs(step_s) > CLOCK_STEP_S:
            log.warning("The clock stepped by %+.0f s; measuring now and planning again", step_s)
            self._plan()
            self._trigger()

    def _plan(self) -> None:
        self._scheduler.add_job(
            self._trigger,
            _Slots(self._every_s),
            id="cycle",
            replace_existing=True,
            coalesce=True,
            misfire_grace_time=None,  # by default a cycle that is 1 s late is skipped
        )
