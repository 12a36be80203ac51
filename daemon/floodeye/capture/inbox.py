"""Use a folder as a camera: take each new, completely written burst once, in time order."""

import heapq
import os
import stat
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from functools import partial
from math import inf
from pathlib import Path
from typing import Protocol

from floodeye.capture.burst import Burst, failed_burst
from floodeye.capture.copies import (
    UNREADABLE,
    LoneNames,
    digest_file,
    find_copies,
    is_second_name,
    may_be_second_name,
)
from floodeye.capture.files import FileBurst, file_stamp, group_bursts, stat_or_none
from floodeye.capture.skipped import COPY, Kind, SkippedFiles
from floodeye.capture.stills import is_still, walk_media
from floodeye.capture.uploads import (
    MAX_HELD_BYTES,
    QUIET_S,
    STALLED_S,
    STEADY_S,
    PendingFile,
    hold_file,
    watch_rewrites,
)
from floodeye.readings import PAST_AFTER

RESCAN_S = 1.0
MAX_HOLD_S = 10.0  # how long a burst that is still arriving may keep later ones waiting
OVERWRITTEN_EVERY_S = 10.0  # for a file that never rests, unless the schedule is faster
ORIGINAL_WAIT_S = 30.0  # for the original of a picture that came under a known second name
_MAX_UPLOAD_S = 600.0  # a backlog's files may be written in any order within this
_MTIME_RESOLUTION_S = 3.0  # FAT keeps modification times to 2 s
_MAX_WATCHED_FILES = 16
_MAX_TWINS = 64  # the newest files, of one size or measured, that may be a picture's other name


class TakenFileLog(Protocol):
    """The files already taken, by their path within the folder."""

    def find(self, name: bytes) -> tuple[str, str] | None:
        """Return a file's stamp and digest, or None if it was never taken."""

    def add(self, name: bytes, stamp: str, digest: str) -> None:
        """Record a file as taken."""


class Inbox:
    """A folder into which a camera uploads. Nothing in it is ever changed or removed."""

    def __init__(
        self,
        folder: Path,
        time_format: str | None,
        zone: tzinfo,
        ledger: TakenFileLog,
        monotonic: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], object] = time.sleep,
        every_s: float = inf,
    ) -> None:
        self._folder = folder
        self._time_format = time_format
        self._zone = zone
        self._ledger = ledger
        self._monotonic, self._sleep = monotonic, sleep
        self._catch_every_s = min(max(every_s, STEADY_S), OVERWRITTEN_EVERY_S)
        self._next_catch_at = -inf
        self._pending: dict[Path, PendingFile] = {}
        self._offered: dict[Path, tuple[str, str]] = {}
        self._watched: dict[Path, str] = {}  # stamps at the last scan
        self._measured = deque[tuple[Path, str]](maxlen=_MAX_TWINS)  # with their digests
        self._second_names: set[Path] = set()  # those that last held a copy
        self._logged: set[Kind] = set()
        self.skipped = SkippedFiles()
        """What the last scan skipped. Any thread may read it."""

    def take(self, now: datetime) -> Iterator[Burst]:
        """Yield the complete bursts. Each is offered again until `mark_taken` is called for it."""
        self._offered = {}
        try:
            self._scan()
        except OSError as error:
            self._pending = {}
            # A lost folder is a blind camera, which the control centre must hear of.
            message = f"cannot read the inbox {self._folder}: {error}"
            yield failed_burst(now, self._folder.name, message)
            return
        for files, is_past in self._order_bursts(self._complete_bursts(now)):
            if burst := self._offer(files):
                yield replace(burst, past=is_past)
        if burst := self._catch_overwritten(now):
            yield burst

    def mark_taken(self) -> None:
        """Record the burst last yielded as taken. It is safe to repeat."""
        for path, (stamp, digest) in self._offered.items():
            self._record(path, stamp, digest)
            self._second_names.discard(path)
            if digest != UNREADABLE and (path, digest) not in self._measured:
                self._measured.append((path, digest))

    def rescan_after_s(self) -> float | None:
        """Return the wait before the next scan while files are still arriving, or else None."""
        return RESCAN_S if self._pending else None

    def may_have_new_files(self) -> bool:
        """Tell whether a file may have arrived, looking only at folders and the newest files."""
        return any(file_stamp(stat_or_none(path)) != stamp for path, stamp in self._watched.items())

    def _scan(self) -> None:
        """List the files not yet taken, and choose the paths that `may_have_new_files` watches."""
        self._watched = {self._folder: _folder_stamp(self._folder)}
        os.scandir(self._folder).close()  # an unreadable folder must not pass for an empty one
        pending, files, skipped = {}, {}, SkippedFiles()
        for path, is_folder in walk_media(self._folder, set(), skipped):
            if is_folder:
                self._watched[path] = _folder_stamp(path)
            elif (status := stat_or_none(path)) and stat.S_ISREG(status.st_mode):  # a pipe hangs
                files[path] = status.st_mtime_ns, status.st_size, file_stamp(status)
                if self._is_new(path, status):
                    before = self._pending.get(path)
                    pending[path] = PendingFile.examine(path, status, before, self._monotonic())
        self._pending = pending
        # Overwriting a file does not change its folder.
        newest = heapq.nlargest(_MAX_WATCHED_FILES, files, key=files.__getitem__)
        self._watched |= {path: files[path][2] for path in newest}
        self._drop_copies(files)
        for path in self._second_names:
            skipped.add(path, COPY)
        self.skipped = skipped
        self._logged |= skipped.log(self._logged)

    def _drop_copies(self, files: dict[Path, tuple[int, int, str]]) -> None:
        """Count second names as taken. `files` has each file's modification time and size."""
        self._second_names.intersection_update(files)
        if not any(map(may_be_second_name, self._pending)):
            return
        lone = LoneNames()
        deque(lone.sift(files), maxlen=0)
        suspects = {
            path: pending
            for path in lone.paths
            if (pending := self._pending.get(path)) and not pending.is_truncated
        }
        twins: list[Path] = []
        for size in {pending.size for pending in suspects.values()}:
            alike = (path for path, facts in files.items() if facts[1] == size)
            twins += heapq.nlargest(_MAX_TWINS, alike, key=files.__getitem__)
        for path in find_copies(suspects, twins):
            self._second_names.add(path)
            digest = digest_file(path)
            if file_stamp(stat_or_none(path)) == suspects[path].stamp:
                self._record(path, suspects[path].stamp, digest)

    def _offer(self, files: FileBurst) -> Burst | None:
        """Return a complete burst, unless it has changed or was measured under another name."""
        first, burst = files.paths[0], files.burst()
        self._offered = {
            path: (self._pending[path].stamp, digest_file(path)) for path in files.paths
        }
        is_single = len(files.paths) == 1
        # The next picture may replace this one while it is being decoded.
        if is_single and is_still(first) and (held := hold_file(first)) and held.content:
            burst = replace(burst, frames=held.frames)
        if not self._is_unchanged(files):  # a file may be rewritten during a long backlog
            return None
        return None if is_single and self._drop_if_measured(first) else burst

    def _drop_if_measured(self, path: Path) -> bool:
        """Count the offered file as taken if its picture was measured under its other name.

        A second name answers for one original only: any further one is a camera's repeat.
        """
        stamp, digest = self._offered[path]
        twins = [other for other, its_digest in self._measured if its_digest == digest]
        if any(is_second_name(path, other) for other in twins):
            self._second_names.add(path)
        elif len(twins) == 1 and is_second_name(twins[0], path):
            self._second_names.add(twins[0])
            self._measured.append((path, digest))
        else:
            return False
        self._record(path, stamp, digest)
        return True

    def _catch_overwritten(self, now: datetime) -> Burst | None:
        """Return one whole picture from a file that is overwritten too often ever to be complete.

        If none can be had, the burst says so.
        """
        began_at = self._monotonic()
        restless = [path for path in self._pending if self._is_restless(path, began_at)]
        restless = [path for path in restless if not self._awaits_original(path, began_at)]
        if not restless or began_at < self._next_catch_at:
            return None
        path = min(restless)
        for held in watch_rewrites(path, self._sleep):
            (files,) = group_bursts([path], self._time_format, self._zone)
            # The time must be that of the content held.
            if file_stamp(stat_or_none(path)) == held.stamp and held.is_sound():
                self._offered = {path: (held.stamp, held.digest)}
                taken = self._ledger.find(self._name(path))
                if taken and taken[1] == held.digest:  # the same picture, written again
                    self._record(path, held.stamp, held.digest)
                    return None
                if self._drop_if_measured(path):
                    return None
                self._next_catch_at = began_at + self._catch_every_s
                times_s: list[float] = []
                frames = partial(held.frames, times_s)
                return replace(files.burst(), frames=frames, frame_times_s=times_s)
        pending = self._pending[path]
        if pending.rewrites < 2 or began_at - pending.first_seen < STALLED_S:
            return None
        self._offered, self._pending[path] = {}, replace(pending, first_seen=began_at)
        message = (
            f"{path} is overwritten again before it is whole; have the camera write less often, "
            "or under a temporary name that it then renames"
        )
        return failed_burst(now, FileBurst(now, (path,)).burst().source, message)

    def _is_restless(self, path: Path, monotonic: float) -> bool:
        pending = self._pending[path]
        needed = 1 if is_still(path) else 2  # a recorder may go over a video once as it closes it
        is_rewritten = pending.rewrites >= needed and pending.size <= MAX_HELD_BYTES
        return is_rewritten and monotonic - pending.last_changed < QUIET_S

    def _awaits_original(self, path: Path, monotonic: float) -> bool:
        waited_s = monotonic - self._pending[path].first_seen
        return path in self._second_names and waited_s < ORIGINAL_WAIT_S

    def _record(self, path: Path, stamp: str, digest: str) -> None:
        self._ledger.add(self._name(path), stamp, digest)
        self._pending.pop(path, None)

    def _order_bursts(self, bursts: list[FileBurst]) -> list[tuple[FileBurst, bool]]:
        """Order bursts by their own times, each with whether a much newer one has overtaken it.

        One that was written well after the newest comes last, and is not overtaken: the camera's
        clock may have been set back.
        """
        if not bursts:
            return []
        written = {one: self._pending[one.paths[0]].modified for one in bursts}
        newest = bursts[-1]
        later = [one for one in bursts if written[one] > written[newest] + _MAX_UPLOAD_S]
        rest = [one for one in bursts if written[one] <= written[newest] + _MAX_UPLOAD_S]
        # A picture from a clock that has leapt ahead says nothing of the others' age.
        present = min(newest.time, datetime.now(UTC))
        ordered = [(one, present - one.time > PAST_AFTER) for one in rest]
        return ordered + [(one, False) for one in sorted(later, key=written.__getitem__)]

    def _is_new(self, path: Path, status: os.stat_result) -> bool:
        """A name used again for another picture is new; a file touched or restored is not."""
        taken = self._ledger.find(self._name(path))
        if taken is None:
            return True
        stamp, digest = taken
        if digest == UNREADABLE:  # reported blind; worth another try once mended or replaced
            return stamp != file_stamp(status) or digest_file(path) != UNREADABLE
        return stamp != file_stamp(status) and digest != digest_file(path)

    def _complete_bursts(self, now: datetime) -> list[FileBurst]:
        monotonic, wall = self._monotonic(), now.timestamp()
        if not any(pending.is_complete(monotonic, wall) for pending in self._pending.values()):
            return []
        ready = []
        paths = [
            path
            for path in self._pending
            if not (self._is_restless(path, monotonic) or self._awaits_original(path, monotonic))
        ]
        for files in group_bursts(paths, self._time_format, self._zone):
            members = [self._pending[path] for path in files.paths]
            if all(pending.is_complete(monotonic, wall) for pending in members):
                ready.append(files)
            elif monotonic - min(pending.first_seen for pending in members) < MAX_HOLD_S:
                break
        return ready

    def _is_unchanged(self, files: FileBurst) -> bool:
        return all(
            file_stamp(stat_or_none(path)) == self._pending[path].stamp for path in files.paths
        )

    def _name(self, path: Path) -> bytes:
        return os.fsencode(path.relative_to(self._folder))


def _folder_stamp(folder: Path) -> str:
    """Return a folder's stamp, or one that never matches if it changed a moment ago.

    Another file may yet arrive within the same tick of the file system's clock.
    """
    status = stat_or_none(folder)
    if status and abs(time.time() - status.st_mtime) < _MTIME_RESOLUTION_S:
        return ""
    return file_stamp(status)
