"""The thread of each camera or rig. `CameraWorker.process` takes a burst to committed readings."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

from floodeye.arrays import Frame
from floodeye.capture.burst import Burst
from floodeye.capture.inbox import Inbox
from floodeye.capture.live import LiveCamera
from floodeye.config.cameras import Camera
from floodeye.config.gauges import Rig
from floodeye.config.model import Config
from floodeye.errors import CaptureError, FloodeyeError
from floodeye.level.memory import MemoryFile
from floodeye.level.meter import FrameTaker, Meter, Observation, learn_from_burst
from floodeye.level.picture_faults import FreezeWatch
from floodeye.level.quality import Estimate, make_reading
from floodeye.rates import backoff_s
from floodeye.readings import Reading
from floodeye.station.health import CameraHealth, ClockHealth
from floodeye.station.recorder import Recorder
from floodeye.store.database import Database, Facts
from floodeye.store.pending import TakenFiles

if TYPE_CHECKING:
    from floodeye.sim.scene import SimulatedCamera
    from floodeye.station.flow import FlowWorker
    from floodeye.stereo.live.rig import RigReport

log = logging.getLogger(__name__)

GRACE_S = 60.0  # beyond the camera's own deadline, for measuring and committing on a slow board
# Back-to-back, the least time from one cycle's start to the next.
MIN_CYCLE_S, EMPTY_CYCLE_S, MAX_RETRY_S = 0.1, 1.0, 30.0
INBOX_POLL_S = 1.0
_SAME_CLOCK = timedelta(seconds=5)


class Worker(ABC):
    """Runs a cycle whenever `due` is set. Any number of requests during a cycle give one more.

    `run` has a thread of its own, so cycles never overlap and a slow camera delays no other.
    """

    deadline_s = 0.0  # the longest wait for one reading's pictures
    record_s = 0.0  # for which a cycle goes on after its first reading

    def __init__(self, due: threading.Event) -> None:
        self.cycles = 0
        self._due, self._stopping = due, threading.Event()
        self._health = CameraHealth()
        self._progress = False, time.monotonic()  # whether in a cycle, and when that last advanced
        self._is_back_to_back, self._next_cycle_at = False, 0.0

    @abstractmethod
    def cycle(self) -> None:
        """Take and record what is due, between `_note_progress` and `_end_cycle`."""

    def run(self) -> None:
        """Run cycles until `stop`."""
        while not self._stopping.is_set():
            pause_s = self.pause_s()
            is_due = self._due.wait(INBOX_POLL_S if pause_s is None else pause_s)
            if not is_due and pause_s is None and not self._has_new_files():
                continue
            self._note_progress()  # before the request is cleared, so that it never seems idle
            self._due.clear()
            if not self._stopping.is_set():
                self.cycle()

    def stop(self) -> None:
        """End the cycle and `run`. Any thread may call it."""
        self._stopping.set()
        self._due.set()

    @property
    def is_busy(self) -> bool:
        """Whether a cycle is running or has been requested."""
        return self._progress[0] or self._due.is_set()

    @property
    def awaits_files(self) -> bool:
        """Whether files are still being written to its inbox."""
        return self._look_again_s() is not None

    @property
    def skipped(self) -> list[str]:
        """One line for each kind of file that its inbox skips."""
        return []

    def health(self, every_s: float) -> CameraHealth:
        """Return the camera's health: stalled if a cycle is stuck, or none began when due."""
        in_cycle, advanced_at = self._progress
        allowed_s = GRACE_S + (self.deadline_s if in_cycle else every_s)
        if time.monotonic() - advanced_at > allowed_s:
            return replace(self._health, state="stalled")
        return self._health

    def set_back_to_back(self, wanted: bool) -> None:
        """Start or stop running cycles one after the other, with no request."""
        begins, self._is_back_to_back = wanted and not self._is_back_to_back, wanted
        if begins:
            self._due.set()

    def pause_s(self) -> float | None:
        """Return the time until a cycle is due without a request, or None for never."""
        pauses = [self._look_again_s()]
        if self._is_back_to_back:
            pauses.append(max(0.0, self._next_cycle_at - time.monotonic()))
        return min((pause for pause in pauses if pause is not None), default=None)

    def _look_again_s(self) -> float | None:
        return None

    def _has_new_files(self) -> bool:
        return False

    def _note_progress(self) -> float:
        self._progress = True, (now := time.monotonic())
        return now

    def _end_cycle(self, next_cycle_at: float) -> None:
        self._next_cycle_at, self._progress = next_cycle_at, (False, time.monotonic())
        self.cycles += 1


class CameraWorker(Worker):
    """Measures the gauges of one camera. Raises `ConfigError` if they cannot be used."""

    def __init__(
        self,
        config: Config,
        camera: Camera,
        database: Database,
        recorder: Recorder,
        clock: Callable[[], ClockHealth],
    ) -> None:
        super().__init__(recorder.triggers.due[camera.id])
        self._station_id, self._camera = config.station.id, camera
        self._recorder, self._clock = recorder, clock
        self._meter, self._freeze_watch = Meter(config, camera.id), FreezeWatch()
        self._memory = MemoryFile(config, camera.id)
        self.flow = _open_flow(config, camera, self._meter, database, recorder)
        self._source = _open_source(config, camera, database, self._stopping)
        self._inbox = self._source if isinstance(self._source, Inbox) else None
        self.deadline_s = self._source.deadline_s if isinstance(self._source, LiveCamera) else 0.0
        self.ranges_m = {id_: (one.low_m, one.high_m) for id_, one in self._meter.gauges.items()}

    @property
    def skipped(self) -> list[str]:
        return list(self._inbox.skipped.advise().values()) if self._inbox else []

    def cycle(self) -> None:
        """Process one burst of a live camera, or every new one of an inbox."""
        began_at, now, source = self._note_progress(), datetime.now(UTC), self._source
        period_s = EMPTY_CYCLE_S
        for burst in source.take(now) if isinstance(source, Inbox) else [source.capture(now)]:
            self.process(burst)
            if self._stopping.is_set():
                return
            self._note_progress()
            period_s = MIN_CYCLE_S
            if self._health.state == "lost":  # or blind readings would soon fill the disk
                period_s = backoff_s(self._health.failures, 1.0, MAX_RETRY_S)
        self._end_cycle(began_at + period_s)

    def process(self, burst: Burst) -> None:
        """Measure a burst, commit its readings and alarms, hand its flow on, and learn from it."""
        clock = self._clock()  # first, as the clock may be set during the burst
        flow = self.flow
        kept = flow.meter.collect(burst) if flow else None
        observations = self._measure(burst, kept.add if kept else None)
        if self._stopping.is_set():
            return  # the burst may have been cut short; an inbox offers it again
        readings = [observation.reading for observation in observations] or [
            make_reading(Estimate.blind("internal_error"), burst, self._station_id, gauge)
            for gauge in self._meter.gauges
        ]
        # A file has its own time, unless that is so near ours that our clock may have set it.
        has_own_time = self._inbox is not None and abs(burst.time - clock.time) >= _SAME_CLOCK
        is_suspect = not (clock.trusted or has_own_time)
        arrived = clock.time.replace(microsecond=0) if self._inbox else None
        readings = [
            replace(reading, time_suspect=is_suspect, arrived=arrived, past=burst.past)
            for reading in readings
        ]
        awaited = self._recorder.record(
            readings,
            draw=lambda reading: _draw_overlay(observations, reading),
            mark_taken=self._inbox.mark_taken if self._inbox else None,
            flow_gauges=flow.meter.gauges if flow else (),
        )
        if flow and kept:
            kept.close(observations)
            flow.submit(awaited, kept)
        self._health = self._health.after(readings)
        if observations and self._camera.learn and not burst.simulated:
            self._learn(observations)

    def stop(self) -> None:
        super().stop()
        if isinstance(self._source, LiveCamera):
            self._source.close()

    def _measure(self, burst: Burst, on_frame: FrameTaker | None) -> list[Observation]:
        """Return one observation a gauge, or none after a bug."""

        def frames() -> Iterator[Frame]:
            for frame in burst.frames():
                if self._stopping.is_set():
                    raise CaptureError("the station is stopping")
                self._note_progress()  # a long video is slow, not stuck
                yield frame

        try:
            if self._memory.has_changed():  # at the start, and after `floodeye learn`
                self._meter.site.memory = self._memory.read()
            check = self._freeze_watch.check
            return [
                replace(one, reading=check(self._camera.id, one.fingerprint, one.reading))
                for one in self._meter.measure(replace(burst, frames=frames), on_frame)
            ]
        except Exception:  # a crash would meet the same inbox file again at every start
            log.exception("Camera %s: measuring %s failed", self._camera.id, burst.source)
            return []

    def _learn(self, observations: list[Observation]) -> None:
        try:
            if learn_from_burst(self._meter, observations):
                self._memory.write(self._meter.site.memory)
        except FloodeyeError as error:
            log.warning(
                "Camera %s: %s; what it learns is lost at a restart", self._camera.id, error
            )
        except Exception:  # measuring must go on without it
            log.exception("Camera %s: learning failed", self._camera.id)

    def _look_again_s(self) -> float | None:
        return self._inbox.rescan_after_s() if self._inbox else None

    def _has_new_files(self) -> bool:
        return self._inbox is not None and self._inbox.may_have_new_files()


class RigWorker(Worker):
    """Runs a stereo rig's records, which may last minutes, and commits a level on each request.

    The thread only waits for the rig's own process.
    """

    def __init__(
        self,
        config: Config,
        rig: Rig,
        database: Database,
        recorder: Recorder,
        clock: Callable[[], ClockHealth],
    ) -> None:
        from floodeye.stereo.live.rig import LiveRig  # most stations never load stereo

        super().__init__(recorder.triggers.due[rig.id])
        self._facts, self._recorder, self._clock = Facts(database), recorder, clock
        self._rig = LiveRig(config, rig, self._facts.get(f"tilt.{rig.id}", ""))
        self.deadline_s, self.record_s = self._rig.deadline_s, self._rig.record_s

    def cycle(self) -> None:
        """Run one record. Commit its first and last level, and those between that are asked for."""
        began_at, is_suspect = self._note_progress(), not self._clock().trusted
        with closing(self._rig.record()) as reports:
            for number, report in enumerate(reports):
                if self._stopping.is_set():
                    return
                self._note_progress()
                if number == 0 or report.is_last or self._is_back_to_back or self._due.is_set():
                    self._due.clear()  # first, as committing may ask for a confirming level
                    self._commit(report, is_suspect)
                    if not report.is_last:
                        self.cycles += 1
        # A blind rig is too costly to start over and over.
        self._end_cycle(began_at + backoff_s(self._health.failures + 1, 1.0, MAX_RETRY_S))

    def stop(self) -> None:
        super().stop()
        self._rig.close()

    def _commit(self, report: "RigReport", time_suspect: bool) -> None:
        reading = replace(self._rig.reading(report), time_suspect=time_suspect)
        if report.quality != "good":
            log.warning("Rig %s: %s", self._rig.id, report.detail)
        self._recorder.record([reading], draw=lambda _: report.picture, waves=report.waves)
        if report.is_last or "tilted" in report.reasons:
            self._facts.set(f"tilt.{self._rig.id}", self._rig.dump_tilt())
        self._health = self._health.after([reading])


def _open_source(
    config: Config, camera: Camera, database: Database, stopping: threading.Event
) -> "Inbox | LiveCamera | SimulatedCamera":
    if camera.simulation is not None:
        from floodeye.sim.scene import SimulatedCamera  # a real station never loads the renderer

        return SimulatedCamera(camera.simulation)
    if camera.folder is None:
        return LiveCamera(camera)
    taken = TakenFiles(database, camera.id)
    assert config.schedule is not None
    zone, every_s = config.station.zone, config.schedule.every_s
    return Inbox(
        camera.folder, camera.time_format, zone, taken, sleep=stopping.wait, every_s=every_s
    )


def _open_flow(
    config: Config, camera: Camera, meter: Meter, database: Database, recorder: Recorder
) -> "FlowWorker | None":
    if camera.id not in config.flow_cameras:
        return None
    from floodeye.flow.gauge import FlowMeter  # most stations never load these
    from floodeye.station.flow import FlowWorker

    flow = FlowMeter(config, meter)
    return FlowWorker(flow, database, recorder) if flow.gauges else None


def _draw_overlay(observations: list[Observation], reading: Reading) -> Frame | None:
    try:
        own = (one.overlay() for one in observations if one.reading.gauge == reading.gauge)
        return next(own, None)
    except Exception:  # an alarm must go out even without its picture
        log.exception("Drawing a reading failed")
        return None
