"""Which bursts an archive holds, and which camera took each."""

import heapq
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from floodeye.capture.files import FileBurst, find_media, group_bursts
from floodeye.capture.name_times import common_time, formatted_time
from floodeye.config.cameras import Camera
from floodeye.config.model import Config
from floodeye.errors import UsageError

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Task:
    """One burst to measure. It depends on no other, and can be sent to another process."""

    camera_id: str
    files: FileBurst


def plan(config: Config, paths: Iterable[Path], camera_id: str | None = None) -> Iterator[Task]:
    """The bursts among these files, in time order. Without `camera_id`, folders tell cameras."""
    cameras = _candidates(config, camera_id)
    footage: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        footage[_owner(path, cameras).id].append(path)
    streams = [_tasks(config, camera, footage[camera.id]) for camera in cameras]
    return heapq.merge(*streams, key=lambda task: task.files.time)


def find_footage(config: Config, roots: Sequence[Path]) -> Iterator[Path]:
    """The stills and videos there, less the reference images that nobody asked for by name."""
    for path in find_media(roots):
        is_reference = any(_is_only_a_reference(path, camera) for camera in config.cameras)
        if is_reference and path not in roots:
            log.info("skipping the reference image %s", path)
        else:
            yield path


def _tasks(config: Config, camera: Camera, paths: list[Path]) -> Iterator[Task]:
    bursts = group_bursts(paths, camera.time_format, config.station.zone)
    return (Task(camera.id, files) for files in bursts)


def _candidates(config: Config, camera_id: str | None) -> list[Camera]:
    cameras = [camera for camera in config.cameras if camera_id in (None, camera.id)]
    if not cameras:
        raise UsageError(f"--camera: no camera '{camera_id}'; give one of {_names(config.cameras)}")
    return cameras


def _owner(path: Path, cameras: list[Camera]) -> Camera:
    """The camera whose source folder lies nearest above the file."""
    if len(cameras) == 1:
        return cameras[0]
    sources = [(camera, camera.folder.resolve()) for camera in cameras if camera.folder]
    for folder in (path.parent.resolve() / path.name).parents:
        owners = [camera for camera, source in sources if source == folder]
        if len(owners) == 1:
            return owners[0]
        if owners:
            break
    raise UsageError(
        f"cannot tell from its folder which camera took {path}; "
        f"give --camera with one of {_names(cameras)}"
    )


def _is_only_a_reference(path: Path, camera: Camera) -> bool:
    """A dated picture that also serves as the reference is footage; a copy kept for that is not."""
    if path.name != camera.reference.name or path.resolve() != camera.reference.resolve():
        return False
    by_format = camera.time_format and formatted_time(path, camera.time_format)
    return not (by_format or common_time(path.name))


def _names(cameras: Iterable[Camera]) -> str:
    return ", ".join(camera.id for camera in cameras)
