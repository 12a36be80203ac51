"""One rig's cycle: a record that may last minutes, and gives a level whenever one is asked for."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from floodeye.station.clock import ClockHealth
from floodeye.station.cycler import LONGEST_RETRY_S, Cycler, Record
from floodeye.station.observer import Measured
from floodeye.waves.live import LiveRig
from floodeye.waves.worker_wire import Report

log = logging.getLogger(__name__)


class RigWorker(Cycler):
    """Its thread only waits for the rig's process, and commits what that says."""

    def __init__(self, rig: LiveRig, clock: Callable[[], ClockHealth], record: Record) -> None:
        super().__init__(record, time.monotonic)
        self._rig, self._clock = rig, clock
        self.record_s = rig.record_s

    @property
    def deadline_s(self) -> float:
        return self._rig.deadline_s

    def stop(self) -> None:
        super().stop()
        self._rig.close()

    def cycle(self) -> None:
        began_at, doubted, is_first = self._advance(), not self._clock().trusted, True
        with closing(self._rig.record()) as reports:
            for report in reports:
                if self._stopping.is_set():
                    return
                self._advance()
                if is_first or self._is_wanted(report):
                    self._due.clear()  # first, as committing may ask for a confirming level
                    self._commit(report, doubted)
                    self.cycles += not report.is_last
                is_first = False
        self._rest(began_at, 1)

    def _is_wanted(self, report: Report) -> bool:
        return report.is_last or self._back_to_back or self._due.is_set()

    def _commit(self, report: Report, time_suspect: bool) -> None:
        reading = replace(self._rig.reading(report), time_suspect=time_suspect)
        if report.quality != "good":
            log.warning("Rig %s: %s", self._rig.id, report.detail)
        self._record(Measured([reading], lambda _: report.picture, report.waves), lambda: None)
        self._health = self._health.after([reading])

    def _least_period_s(self, bursts: int) -> float:
        """A blind rig is too costly to start over and over."""
        return min(2.0 ** min(self._health.failures, 16), LONGEST_RETRY_S)
