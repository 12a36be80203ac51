"""Measure recorded footage as a stream: tasks in, numbered results out, in the same order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import cv2

from floodeye.arrays import Frame
from floodeye.config.model import Config
from floodeye.measuring.archive_plan import Task
from floodeye.measuring.meter import Meter
from floodeye.readings import Reading


@dataclass(frozen=True)
class Result:
    reading: Reading
    overlay_jpeg: bytes | None = None


class Measurer:
    """Turns a task into its results. It writes no file, so it can run on any machine."""

    def __init__(self, config: Config, with_overlays: bool = False) -> None:
        self._config = config
        self._with_overlays = with_overlays
        self._meters: dict[str, Meter] = {}

    def __reduce__(self) -> tuple[type["Measurer"], tuple[Config, bool]]:
        """Another process compiles its own gauges."""
        return Measurer, (self._config, self._with_overlays)

    def __call__(self, task: Task) -> list[Result]:
        return [
            Result(seen.reading, _jpeg(seen.overlay()) if self._with_overlays else None)
            for seen in self.meter(task.camera_id).measure(task.files.burst())
        ]

    def meter(self, camera_id: str) -> Meter:
        """Raises `ConfigError` where the camera's reference image or gauges cannot be used."""
        if camera_id not in self._meters:
            self._meters[camera_id] = Meter(self._config, camera_id)
        return self._meters[camera_id]


def numbered(batches: Iterable[list[Result]]) -> Iterator[list[Result]]:
    """The results of each burst, with `seq` counting from 1."""
    seq = count(1)
    for batch in batches:
        yield [replace(one, reading=replace(one.reading, seq=next(seq))) for one in batch]


def _jpeg(picture: Frame | None) -> bytes | None:
    return None if picture is None else cv2.imencode(".jpg", picture)[1].tobytes()
