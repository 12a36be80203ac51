"""Measure a camera's flow on a thread of its own, after its levels have been committed."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from floodeye.flow.gauge import LAST_LEVEL_SPAN, BurstFrames, FlowMeter
from floodeye.readings import Reading
from floodeye.station.recorder import Recorder
from floodeye.store.database import Database
from floodeye.store.readings import ReadingLog

log = logging.getLogger(__name__)

MAX_WAIT_S = 120.0  # for a flow; alarms on a rated discharge wait as long


@dataclass(frozen=True, eq=False)
class _Job:
    readings: Sequence[Reading]
    frames: BurstFrames
    queued_at: float = field(default_factory=time.monotonic)


class FlowWorker:
    """Gives each committed reading its flow, or the reason for none: once, and in order.

    `run` needs a thread of its own. Only one burst waits with its frames, so a camera that is
    quicker than the flow has some bursts passed over.
    """

    def __init__(self, meter: FlowMeter, database: Database, recorder: Recorder) -> None:
        self.meter, self._readings, self._recorder = meter, ReadingLog(database), recorder
        self._jobs: deque[_Job] = deque()  # the first is being measured
        self._waiting: BurstFrames | None = None
        self._committing = threading.Lock()
        self._wakeup, self._is_stopping = threading.Event(), False
        self._has_logged_delay = False

    @property
    def is_busy(self) -> bool:
        """Whether a reading still awaits its flow."""
        return bool(self._jobs)

    def submit(self, readings: Sequence[Reading], frames: BurstFrames) -> None:
        """Queue a burst's committed readings. Only the camera's thread calls it; it never waits."""
        if frames.clip and self._jobs:
            if self._waiting and self._waiting.clip and readings[0].late:
                frames.discard("passed_over")  # the present matters more
            else:
                if self._waiting:
                    self._waiting.discard("passed_over")
                self._waiting = frames
        self._jobs.append(_Job(readings, frames))
        self._wakeup.set()

    def run(self) -> None:
        """Measure until `stop`."""
        while not self._is_stopping:
            self._wakeup.wait()
            self._wakeup.clear()
            while job := self._first_job():
                self._finish(job, self._measure(job))

    def give_up(self, after_s: float = MAX_WAIT_S) -> None:
        """Pass over the bursts that have waited this long, also one that is being measured."""
        while (job := self._first_job()) and time.monotonic() - job.queued_at >= after_s:
            if after_s and not self._has_logged_delay:
                self._has_logged_delay = True
                log.warning("Flow took over %g s, so bursts are passed over; levels go on", after_s)
            reason = job.frames.reason or "passed_over"
            self._finish(job, [one.with_flow_reasons(reason) for one in job.readings])

    def stop(self) -> None:
        """Pass over what is left, and end `run`, which then commits nothing more."""
        self._is_stopping = True
        self.give_up(0)
        self._wakeup.set()

    def _first_job(self) -> _Job | None:
        with self._committing:
            return self._jobs[0] if self._jobs else None

    def _measure(self, job: _Job) -> list[Reading]:
        span_s = LAST_LEVEL_SPAN.total_seconds()
        try:
            blind = (one for one in job.readings if one.level_m is None)
            last = {
                old.gauge: old for one in blind for old in self._readings.before(one, span_s)[:1]
            }
            return self.meter.measure(job.frames, job.readings, last)
        except Exception:  # noqa: BLE001 - the death of this thread would end the station
            self.meter.log_failure()
            return [one.with_flow_reasons("internal_error") for one in job.readings]

    def _finish(self, job: _Job, readings: list[Reading]) -> None:
        with self._committing:
            if not self._jobs or self._jobs[0] is not job:
                return
            job.frames.discard("passed_over")
            try:
                self._recorder.record_flow(readings)
            except Exception:  # noqa: BLE001 - levels and their alarms must go on
                self.meter.log_failure()
            self._jobs.popleft()
