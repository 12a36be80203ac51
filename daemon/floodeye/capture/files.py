"""Group video and picture files into bursts: in memory, or on disk for a whole archive."""

import json
import logging
import os
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path

from floodeye.arrays import Frame
from floodeye.capture.burst import MAX_FRAMES, Burst
from floodeye.capture.path_times import modification_time
from floodeye.capture.series import MAX_UPLOAD_GAP, pictures_differ
from floodeye.capture.stills import is_ignored, is_still, natural_sort_key, read_stills
from floodeye.capture.time_doubts import Doubt, TimeDoubts
from floodeye.capture.timestamps import TimedFile, is_unset, time_files
from floodeye.errors import CaptureError, UsageError

log = logging.getLogger(__name__)

MAX_GAP = timedelta(seconds=5)
MAX_SPAN = timedelta(seconds=30)  # or a time-lapse at a frame a second would be one endless burst

# Paths are bytes, because a file name need not be valid Unicode.
_TABLES = """
    PRAGMA journal_mode = OFF;
    PRAGMA cache_size = -1000;
    CREATE TABLE found (camera TEXT, folder BLOB, rank BLOB, path BLOB);
    CREATE TABLE timed (folder BLOB, time TEXT, path BLOB, origin TEXT);
    CREATE TABLE bursts (time TEXT, camera TEXT, paths BLOB, stamps TEXT, times_s TEXT);
    CREATE INDEX bursts_in_order ON bursts (time);
"""


@dataclass(frozen=True, slots=True)
class FileBurst:
    """One video, or stills in the order taken. It holds no pixels, so it is cheap to send."""

    time: datetime
    paths: tuple[Path, ...]
    times_s: tuple[float, ...] = ()
    """Those of the stills, if they are known exactly."""

    def burst(self) -> Burst:
        """Return the burst, whose frames are decoded only when they are read."""
        # A name need not be UTF-8, but JSON, SQLite and MQTT take nothing else.
        source = self.paths[0].name.encode(errors="surrogateescape").decode(errors="replace")
        read_s: list[float] = []
        return Burst(self.time, source, partial(self._frames, read_s), frame_times_s=read_s)

    def _frames(self, read_s: list[float]) -> Iterator[Frame]:
        size = None
        read_s.clear()
        for frame in self._decode(read_s):
            size = size or frame.shape[:2]
            if frame.shape[:2] != size:
                raise CaptureError(f"the frames of the burst at {self.paths[0]} differ in size")
            yield frame

    def _decode(self, read_s: list[float]) -> Iterator[Frame]:
        if is_still(self.paths[0]):
            return read_stills(
                self.paths[:MAX_FRAMES], lambda at: read_s.extend(self.times_s[at : at + 1])
            )
        from floodeye.capture.video import read_video  # a station with stills never loads FFmpeg

        return read_video(self.paths[0], times_s=read_s)


def open_burst(path: Path) -> Burst:
    """Open a video, a still or a folder of frames as one burst, whatever the frames' times."""
    if not path.exists():
        raise UsageError(f"{path}: no such file or folder")
    paths = list_frames(path) if path.is_dir() else [path]
    return FileBurst(next(time_files(paths[:1], None, UTC)).time, tuple(paths)).burst()


def group_bursts(
    paths: Iterable[Path], time_format: str | None, zone: tzinfo
) -> Iterator[FileBurst]:
    """Group one camera's files into bursts, in time order. Times with no offset are in `zone`.

    Guessed times are reported in one warning, which later calls repeat only once a day.
    """
    folders: dict[Path, list[Path]] = defaultdict(list)
    for path in paths:
        folders[path.parent].append(path)
    doubts, bursts = TimeDoubts(time_format), list[FileBurst]()
    for _, members in sorted(folders.items()):
        files = list(time_files(sorted(sorted(members), key=natural_sort_key), time_format, zone))
        for file in files:
            doubts.count(file.path, file.doubt, file.fits_format)
        bursts += _group_folder(sorted(files, key=lambda file: file.time), time_format, doubts)
    doubts.warn_daily()
    return iter(sorted(bursts, key=lambda burst: burst.time))


class Catalogue:
    """The bursts of any number of files, sorted on disk so that memory does not grow with them.

    It lives in a nameless temporary file, which not even a killed process leaves behind.
    """

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.executescript(_TABLES)

    def add(self, camera_id: str, path: Path) -> None:
        """Record a file as one of a camera's."""
        row = camera_id, bytes(path.parent), _sort_key_bytes(path), bytes(path)
        self._db.execute("INSERT INTO found VALUES (?, ?, ?, ?)", row)

    def group(self, camera_id: str, time_format: str | None, zone: tzinfo) -> None:
        """Group one camera's files into bursts, as `group_bursts` would."""
        self._db.execute("DELETE FROM timed")
        doubts = TimeDoubts(time_format)
        self._read_times(camera_id, time_format, zone, doubts)
        rows = self._db.execute("SELECT * FROM timed ORDER BY folder, time, rowid")
        for _, members in groupby(rows, key=lambda row: row[0]):
            files = (
                TimedFile(_decode_path(path), datetime.fromisoformat(time), how)
                for _, time, path, how in members
            )
            for burst in _group_folder(files, time_format, doubts):
                paths = b"\0".join(bytes(path.absolute()) for path in burst.paths)
                stamps = " ".join(file_stamp(stat_or_none(path)) for path in burst.paths)
                row = _format_time(burst.time), camera_id, paths, stamps, json.dumps(burst.times_s)
                self._db.execute("INSERT INTO bursts VALUES (?, ?, ?, ?, ?)", row)
        doubts.warn()

    def bursts(self) -> Iterator[tuple[str, FileBurst, str]]:
        """Yield each burst's camera, files and file stamps, in time order."""
        rows = self._db.execute("SELECT * FROM bursts ORDER BY time, rowid")
        for time, camera_id, paths, stamps, times_s in rows:
            files = tuple(map(_decode_path, paths.split(b"\0")))
            burst = FileBurst(datetime.fromisoformat(time), files, tuple(json.loads(times_s)))
            yield camera_id, burst, stamps

    def counts(self) -> dict[str, int]:
        """Return the number of bursts of each camera."""
        return dict(self._db.execute("SELECT camera, count(*) FROM bursts GROUP BY camera"))

    def close(self) -> None:
        self._db.close()

    def _read_times(
        self, camera_id: str, time_format: str | None, zone: tzinfo, doubts: TimeDoubts
    ) -> None:
        rows = self._db.execute(
            "SELECT folder, path FROM found WHERE camera = ? ORDER BY folder, rank, path",
            (camera_id,),
        )
        for folder, members in groupby(rows, key=lambda row: row[0]):
            for file in time_files((_decode_path(path) for _, path in members), time_format, zone):
                doubts.count(file.path, file.doubt, file.fits_format)
                row = folder, _format_time(file.time), bytes(file.path), file.origin
                self._db.execute("INSERT INTO timed VALUES (?, ?, ?, ?)", row)


def stat_or_none(path: Path) -> os.stat_result | None:
    """Return a file's status, or None if it has been renamed or removed since it was listed."""
    try:
        return path.stat()
    except OSError:
        return None


def file_stamp(status: os.stat_result | None) -> str:
    """Return a file's size and modification time as text, which changes with every write."""
    return f"{status.st_size}:{status.st_mtime_ns}" if status else "-"


def list_frames(folder: Path, limit: int = MAX_FRAMES) -> list[Path]:
    """Return a folder's first pictures, in the order of their names. Raises UsageError."""
    paths = [path for path in folder.iterdir() if is_still(path) and not is_ignored(path)]
    if not paths:
        raise UsageError(f"{folder} holds no JPEG, PNG or TIFF frames; for a video, name its file")
    if len(paths) > limit:
        log.warning("using the first %d of the %d frames in %s", limit, len(paths), folder)
    return sorted(paths, key=natural_sort_key)[:limit]


def exact_times_s(files: Sequence[TimedFile]) -> tuple[float, ...]:
    """Return the seconds from the first still to each, or () if they are too rough for a velocity.

    They must give fractions of a second, and be evenly spaced or rounded to a tenth of a gap.
    """
    gaps_us = [(b.time - a.time) // timedelta(microseconds=1) for a, b in pairwise(files)]
    if not gaps_us or min(gaps_us) <= 0 or any(one.origin == "modified" for one in files):
        return ()
    digit_us = max(10**n for n in range(7) if not any(f.time.microsecond % 10**n for f in files))
    if digit_us == 10**6 or (len(set(gaps_us)) > 1 and 10 * digit_us > min(gaps_us)):
        return ()
    return tuple((one.time - files[0].time).total_seconds() for one in files)


def _group_folder(
    files: Iterable[TimedFile], time_format: str | None, doubts: TimeDoubts
) -> Iterator[FileBurst]:
    """Group one folder's files, which come in time order. The bursts may not."""
    run: list[TimedFile] = []
    for file in files:
        if not _can_share_burst(file, time_format):
            yield _make_burst([file])
            continue
        continues = bool(run) and _continues_burst(run, file)
        if continues and _is_another_moment(run[-1], file):
            doubts.add(file.path, Doubt.NOT_ONE_BURST)
            continues = False
        if run and not continues:
            yield _make_burst(run)
            run = []
        run.append(file)
    if run:
        yield _make_burst(run)


def _make_burst(run: list[TimedFile]) -> FileBurst:
    return FileBurst(run[0].time, tuple(file.path for file in run), exact_times_s(run))


def _can_share_burst(file: TimedFile, time_format: str | None) -> bool:
    """Tell whether a file's time is exact enough to join it to others.

    Copying gives unrelated stills one modification time; so does a format with no minutes.
    """
    too_coarse = file.origin == "time_format" and "%M" not in (time_format or "")
    return is_still(file.path) and file.origin != "modified" and not too_coarse


def _continues_burst(run: list[TimedFile], file: TimedFile) -> bool:
    return file.time - run[-1].time <= MAX_GAP and file.time - run[0].time < MAX_SPAN


def _is_another_moment(last: TimedFile, file: TimedFile) -> bool:
    """Tell whether files dated together were taken apart, as by a clock that keeps restarting."""
    gap = abs(modification_time(file.path) - modification_time(last.path))
    return gap > MAX_UPLOAD_GAP and (is_unset(file.time) or pictures_differ(last.path, file.path))


def _sort_key_bytes(path: Path) -> bytes:
    """Encode `natural_sort_key` as bytes that sort alike: a number follows its count of digits."""
    parts = (
        f"{len(str(part)):03}{part}" if isinstance(part, int) else part
        for part in natural_sort_key(path)
    )
    return "\0".join(parts).encode(errors="surrogatepass")


def _decode_path(name: bytes) -> Path:
    return Path(os.fsdecode(name))


def _format_time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat(timespec="microseconds")
