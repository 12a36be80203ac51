"""When cycles start."""

import logging
import time
from collections.abc import Callable
from datetime import UTC, datetime

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler

log = logging.getLogger(__name__)

CLOCK_STEP_S = 2.0  # more than NTP slews between two looks at the clock


def wall_offset_s() -> float:
    """Constant until the wall clock is set."""
    return time.time() - time.monotonic()


class Timetable:
    """Calls `trigger` at once, then every `every_s`. It must return without blocking."""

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

    def stop(self) -> None:
        self._scheduler.shutdown()

    def watch_clock(self) -> None:
        """Call every second or so: APScheduler would sit out the whole of a step back."""
        offset_s = self._offset_s()
        step_s, self._known_offset_s = offset_s - self._known_offset_s, offset_s
        if abs(step_s) > CLOCK_STEP_S:
            log.warning("The clock stepped by %+.0f s; measuring now and planning again", step_s)
            self._plan()

    def _plan(self) -> None:
        self._scheduler.add_job(
            self._trigger,
            "interval",
            seconds=self._every_s,
            next_run_time=datetime.now(UTC),
            id="cycle",
            replace_existing=True,
            coalesce=True,
            misfire_grace_time=None,  # by default a cycle that is 1 s late is skipped
        )
