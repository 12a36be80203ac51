"""Plan the bursts of an archive, measure each, and join the results into one series.

Bursts are measured independently, in any process. What depends on their order is done afterwards,
by `finish_series`.
"""

import logging
import sqlite3
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import cv2

from floodeye.arrays import Frame
from floodeye.capture.files import Catalogue, FileBurst
from floodeye.capture.skipped import SkippedFiles
from floodeye.capture.stills import find_media
from floodeye.capture.time_patterns import match_format, match_name
from floodeye.config.cameras import Camera
from floodeye.config.gauges import Combined
from floodeye.config.model import Config
from floodeye.errors import FloodeyeError, UsageError
from floodeye.flow.gauge import FlowMeter
from floodeye.flow.rating import load_ratings
from floodeye.level.combine import ROUND_SPAN, Round
from floodeye.level.lakes import LakeSeries
from floodeye.level.memory import MemoryFile, RememberedPicture
from floodeye.level.meter import Meter
from floodeye.level.picture_faults import Fingerprint, FreezeWatch
from floodeye.readings import Reading

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Task:
    """One burst to measure. It depends on no other, and can be sent to another process."""

    camera_id: str
    files: FileBurst
    stamps: str
    """Each file's `size:mtime` when it was listed, or `-`, separated by spaces."""

    @property
    def sizes(self) -> list[int | None]:
        """Each file's size in bytes when it was listed, or None."""
        return [None if one == "-" else int(one.split(":")[0]) for one in self.stamps.split()]


class Plan:
    """Tasks in time order. It can be iterated more than once, even at the same time."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self.counts = catalogue.counts()

    def __iter__(self) -> Iterator[Task]:
        return (Task(*burst) for burst in self._catalogue.bursts())

    def __len__(self) -> int:
        return sum(self.counts.values())


@contextmanager
def open_plan(config: Config, paths: Iterable[Path], camera_id: str | None) -> Iterator[Plan]:
    """Group files into bursts. Without `camera_id`, each file's folder tells its camera."""
    cameras = _choose_cameras(config, camera_id)
    try:
        with closing(Catalogue()) as catalogue:
            for path in paths:
                catalogue.add(_find_camera(path, cameras).id, path)
            for camera in cameras:
                catalogue.group(camera.id, camera.time_format, config.station.zone)
            yield Plan(catalogue)
    except sqlite3.OperationalError as error:
        raise FloodeyeError(
            f"cannot keep the list of files: {error}; set TMPDIR to a folder with free space"
        ) from error


def find_footage(config: Config, roots: Sequence[Path]) -> Iterator[Path]:
    """Yield the stills and videos under `roots`, less reference images not named there.

    At the end, it logs what else was skipped.
    """
    skipped = SkippedFiles()
    for path in find_media(roots, skipped):
        is_reference = any(_is_only_a_reference(path, camera) for camera in config.cameras)
        if is_reference and path not in roots:
            log.info("skipping the reference image %s", path)
        else:
            yield path
    skipped.log()


def _choose_cameras(config: Config, camera_id: str | None) -> list[Camera]:
    cameras = [camera for camera in config.cameras if not config.serves_only_rigs(camera)]
    if config.rigs and not cameras:
        raise UsageError("this station has only rigs; measure their footage with `floodeye stereo`")
    cameras = [camera for camera in cameras if camera_id in (None, camera.id)]
    if not cameras:
        raise UsageError(
            f"--camera: no camera '{camera_id}'; give one of {_list_ids(config.cameras)}"
        )
    return cameras


def _find_camera(path: Path, cameras: list[Camera]) -> Camera:
    """Return the camera whose source is the file, or the folder nearest above it."""
    if len(cameras) == 1:
        return cameras[0]
    on_disk = [camera for camera in cameras if camera.kind in ("inbox", "video")]
    sources = [(camera, Path(str(camera.source)).resolve()) for camera in on_disk]
    for place in (path.resolve(), *(path.parent.resolve() / path.name).parents):
        owners = [camera for camera, source in sources if source == place]
        if len(owners) == 1:
            return owners[0]
        if owners:
            break
    raise UsageError(
        f"cannot tell from its folder which camera took {path}; "
        f"give --camera with one of {_list_ids(cameras)}"
    )


def _is_only_a_reference(path: Path, camera: Camera) -> bool:
    """Tell whether a file is an undated reference. A dated picture is footage too."""
    references = camera.reference, *(further.file for further in camera.further_references)
    if not any(
        one and path.name == one.name and path.resolve() == one.resolve() for one in references
    ):
        return False
    by_format = camera.time_format and match_format(path, camera.time_format)
    return not (by_format or match_name(path.name))


def _list_ids(cameras: Iterable[Camera]) -> str:
    return ", ".join(camera.id for camera in cameras)


@dataclass(frozen=True)
class Result:
    """One gauge's reading of a burst, with what the later steps need of its picture."""

    reading: Reading
    overlay_jpeg: bytes | None = None
    fingerprint: Fingerprint = ()


Batches = Generator[list[Result], None, None]
"""The results of each task in turn."""


class Measurer:
    """A callable that measures a task. It writes no file, so it can run on any machine."""

    def __init__(
        self,
        config: Config,
        with_overlays: bool = False,
        memories: Mapping[str, Sequence[RememberedPicture]] | None = None,
    ) -> None:
        # It is sent to other machines, which have no use for the broker's password.
        self.config = config.model_copy(update={"mqtt": None})
        self.with_overlays = with_overlays
        # Read once, so that every process has the same even while a station goes on learning.
        self.memories = memories or {c.id: MemoryFile(config, c.id).read() for c in config.cameras}
        self._meters: dict[str, Meter] = {}
        self._flows: dict[str, FlowMeter] = {}

    def __reduce__(self) -> tuple[type["Measurer"], tuple[object, ...]]:
        """Pickle without the meters: another process compiles its own gauges."""
        return Measurer, (self.config, self.with_overlays, self.memories)

    def __call__(self, task: Task) -> list[Result]:
        meter, burst = self.meter(task.camera_id), task.files.burst()
        flow = self._flows[task.camera_id]
        frames = flow.collect(burst)
        observations = meter.measure(burst, frames.add if flow.gauges else None)
        frames.close(observations)
        readings = [one.reading for one in observations if one.reading.gauge in flow.gauges]
        with_flow = {one.gauge: one for one in flow.measure(frames, readings, {})}
        return [
            Result(
                with_flow.get(seen.reading.gauge, seen.reading),
                _encode_overlay(seen.overlay()) if self.with_overlays else None,
                seen.fingerprint,
            )
            for seen in observations
        ]

    def meter(self, camera_id: str) -> Meter:
        """Return a camera's meter. Raises `ConfigError` if its reference or gauges are unusable."""
        if camera_id not in self._meters:
            meter = Meter(self.config, camera_id)
            meter.site.memory = self.memories[camera_id]
            self._flows[camera_id], self._meters[camera_id] = FlowMeter(self.config, meter), meter
        return self._meters[camera_id]


def _encode_overlay(picture: Frame | None) -> bytes | None:
    return None if picture is None else cv2.imencode(".jpg", picture)[1].tobytes()


def finish_series(config: Config, batches: Iterable[list[Result]]) -> Iterator[Result]:
    """Mark frozen pictures, add combined levels, volumes and rated discharges, and count from 1."""
    lakes, ratings = LakeSeries(config.basins), load_ratings(config) if config.has_ratings else {}
    results = _add_combined(config.combined, _check_frozen(config, batches))
    for seq, result in enumerate(results, start=1):
        reading = lakes.describe(replace(result.reading, seq=seq))
        rating = ratings.get(reading.gauge)
        yield replace(result, reading=rating.describe(reading) if rating else reading)


def _check_frozen(config: Config, batches: Iterable[list[Result]]) -> Iterator[list[Result]]:
    watch, cameras = FreezeWatch(), {gauge.id: gauge.camera for gauge in config.gauges}

    def check(one: Result) -> Result:
        camera_id = cameras[one.reading.gauge]
        return replace(one, reading=watch.check(camera_id, one.fingerprint, one.reading))

    return ([check(one) for one in batch] for batch in batches if batch)


def _add_combined(rules: Sequence[Combined], batches: Iterable[list[Result]]) -> Iterator[Result]:
    """Add combined readings. An open round holds later results back, to keep the time order."""
    queues = [_RoundQueue(rule) for rule in rules]
    held: list[Result] = []
    for batch in batches:
        held += batch
        held += [Result(reading) for one in queues for reading in one.advance(batch)]
        held.sort(key=_time)
        opened = [one.waiting[0].time for one in queues if one.waiting]
        while held and not (opened and _time(held[0]) > min(opened)):
            yield held.pop(0)
    held += [Result(reading) for one in queues for reading in one.close_rounds(None)]
    yield from sorted(held, key=_time)


class _RoundQueue:
    """The readings that wait to be combined by one rule."""

    def __init__(self, rule: Combined) -> None:
        self._rule = rule
        self._last: dict[str, Reading] = {}
        self.waiting: list[Reading] = []

    def advance(self, batch: list[Result]) -> Iterator[Reading]:
        """Take a burst's results, and yield the combined readings that are then due."""
        self.waiting += [one.reading for one in batch if one.reading.gauge in self._rule.gauges]
        return self.close_rounds(_time(batch[0]))

    def close_rounds(self, now: datetime | None) -> Iterator[Reading]:
        """Combine the rounds that nothing from `now` on can join. None is the archive's end."""
        while self.waiting:
            round_ = Round.oldest(self._rule, self.waiting)
            if now and not round_.is_complete and now - self.waiting[0].time <= ROUND_SPAN:
                return
            del self.waiting[: len(round_.members)]
            self._last |= {member.gauge: member for member in round_.members}
            yield round_.reading(lambda gauge, _time: self._last.get(gauge))


def _time(result: Result) -> datetime:
    return result.reading.time
