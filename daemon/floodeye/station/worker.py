"""One camera's cycle: take, measure, record."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

from floodeye.arrays import Frame
from floodeye.capture.burst import Burst
from floodeye.errors import CaptureError
from floodeye.readings import Reading
from floodeye.station.recorder import Recorder
from floodeye.station.sources import Source


class Worker:
    """`run` has a thread of its own, so cycles never overlap and a slow camera delays no other."""

    def __init__(
        self, source: Source, measure: Callable[[Burst], list[Reading]], recorder: Recorder
    ) -> None:
        self._source = source
        self._measure = measure
        self._recorder = recorder
        self._due = threading.Event()
        self._stopping = threading.Event()

    def trigger(self) -> None:
        """Ask for a cycle. Any number of requests during one cycle give one more."""
        self._due.set()

    def stop(self) -> None:
        self._stopping.set()
        self._due.set()

    def run(self) -> None:
        while not self._stopping.is_set():
            self._due.wait(self._source.look_again_s())
            self._due.clear()
            if not self._stopping.is_set():
                self.cycle()

    def cycle(self) -> None:
        for burst in self._source.take(datetime.now(UTC)):
            readings = self._measure(self._interruptible(burst))
            if self._stopping.is_set():
                return  # the burst may have been cut short; an inbox offers it again
            self._recorder.record(readings, self._source.mark_taken)

    def _interruptible(self, burst: Burst) -> Burst:
        def frames() -> Iterator[Frame]:
            for frame in burst.frames():
                if self._stopping.is_set():
                    raise CaptureError("the station is stopping")
                yield frame

        return replace(burst, frames=frames)
