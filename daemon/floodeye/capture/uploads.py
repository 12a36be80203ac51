"""Tell whether a file is completely written, and catch whole pictures from one that never rests.

A writer never says that it has finished, so a file counts as complete once it has stopped changing
and, where its format shows it, has its proper end.
"""

import io
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Self

from floodeye.arrays import Frame
from floodeye.capture import jpeg
from floodeye.capture.copies import digest_content
from floodeye.capture.files import file_stamp, stat_or_none
from floodeye.capture.stills import is_still, read_still
from floodeye.errors import CaptureError

STEADY_S = 2.0  # watched without change, whatever its dates say: copies can keep old ones
QUIET_S = 6.0  # longer than the gap between two stills of one burst
STALLED_S = 120.0  # for a file that visibly lacks its end; then it is taken as it is
MAX_HELD_BYTES = 64_000_000

_POLL_S = 0.005
_TAIL_BYTES = 4096
_MARK_BYTES = 64


@dataclass(frozen=True, slots=True)
class PendingFile:
    """A file not yet taken. `first_seen` and `last_changed` are on the monotonic clock.

    `rewrites` counts the times that it was begun anew, and `mark` is its last few bytes.
    """

    stamp: str
    size: int
    modified: float
    first_seen: float
    last_changed: float
    is_truncated: bool
    mark: bytes
    rewrites: int = 0

    @classmethod
    def examine(
        cls, path: Path, status: os.stat_result, before: Self | None, monotonic: float
    ) -> Self:
        """Return the state of a file, given its state at the last look."""
        stamp, size = file_stamp(status), status.st_size
        if before and before.stamp == stamp:
            return before
        is_truncated, mark = _is_truncated(path), _read_mark(path, size)
        now = cls(stamp, size, status.st_mtime, monotonic, monotonic, is_truncated, mark)
        if before is None:
            return now
        has_grown = size > before.size or is_truncated  # or is filling the space that it reserved
        is_continued = has_grown and _read_mark(path, before.size) == before.mark
        rewrites = before.rewrites + (not is_continued)
        return replace(now, first_seen=before.first_seen, rewrites=rewrites)

    def is_complete(self, monotonic: float, wall: float) -> bool:
        """Tell whether the file has been unchanged for long enough to be taken."""
        # Watching also covers a modification time in the future, where ageing never would.
        watched_s = monotonic - self.last_changed
        if self.is_truncated and self.last_changed > self.first_seen:
            return watched_s >= STALLED_S  # it was seen to grow, and a server's clock may be slow
        quiet_s = max(watched_s, wall - self.modified)
        return watched_s >= STEADY_S and quiet_s >= (STALLED_S if self.is_truncated else QUIET_S)


@dataclass(frozen=True)
class HeldFile:
    """A file's content at one moment, kept in memory where no writer can change it."""

    path: Path
    stamp: str
    content: bytes

    @property
    def digest(self) -> str:
        """The digest that the file had at that moment."""
        return digest_content(io.BytesIO(self.content))

    def frames(self, times_s: list[float] | None = None) -> Iterator[Frame]:
        """Yield the still, or the video's frames, whose times go to `times_s`.

        Raises `CaptureError`.
        """
        if is_still(self.path):
            yield read_still(self.path, self.content)
        else:
            from floodeye.capture.video import read_video  # a station with stills never loads it

            yield from read_video(self.path, content=self.content, times_s=times_s)

    def is_sound(self) -> bool:
        """Tell whether it decodes to its end without an error."""
        if self.content.startswith(jpeg.START_OF_IMAGE) and not jpeg.decodes_strictly(self.content):
            return False
        try:
            return sum(1 for _ in self.frames()) > 0
        except CaptureError:
            return False


def hold_file(path: Path, sleep: Callable[[float], object] | None = None) -> HeldFile | None:
    """Read a file, or return None if it is unreadable, too large, or changes meanwhile.

    With `sleep` it is read twice, as file times are too coarse to show every write.
    """
    try:
        with path.open("rb", buffering=0) as file:
            status = os.fstat(file.fileno())
            if status.st_size > MAX_HELD_BYTES:
                return None
            content = file.readall()
            if sleep:
                sleep(_POLL_S)
                file.seek(0)
            is_steady = not sleep or file.readall() == content
            is_steady &= file_stamp(os.fstat(file.fileno())) == file_stamp(status)
    except OSError:
        return None
    return HeldFile(path, file_stamp(status), content) if is_steady else None


def watch_rewrites(path: Path, sleep: Callable[[float], object]) -> Iterator[HeldFile]:
    """Watch a file for `QUIET_S`, and yield its content whenever a writer has just reached the end.

    A proper end is not enough. A writer that does not empty the file first leaves the old picture's
    end below the new one's start, so the end itself must be seen to change.
    """
    before, is_halfway = None, False
    for _ in range(round(QUIET_S / _POLL_S)):
        has_changed = before is None or file_stamp(stat_or_none(path)) != before.stamp
        if not (has_changed and (now := hold_file(path, sleep))):
            sleep(_POLL_S)
            continue
        if before is not None:
            is_same = now.content == before.content
            has_new_end = _has_new_end(now.content, before.content)
            # From halfway, a new start means that the writer is already in the next picture.
            has_restarted = is_halfway and now.content[:_TAIL_BYTES] != before.content[:_TAIL_BYTES]
            is_finished = not is_halfway if is_same else has_new_end and not has_restarted
            is_halfway = not is_finished
            if is_finished and not _lacks_end(io.BytesIO(now.content), is_still(path)):
                yield now
        before = now


def _has_new_end(content: bytes, before: bytes) -> bool:
    end = content.startswith(jpeg.START_OF_IMAGE) and jpeg.find_end(content)
    end = end or len(content)
    ending = slice(max(0, end - 4 * _MARK_BYTES), end)
    return len(content) != len(before) or content[ending] != before[ending]


def _read_mark(path: Path, end: int) -> bytes:
    try:
        with path.open("rb") as file:
            return os.pread(file.fileno(), min(end, _MARK_BYTES), max(0, end - _MARK_BYTES))
    except OSError:
        return b""


def _is_truncated(path: Path) -> bool:
    """Tell whether a file is empty or lacks its end. TIFF and most videos show no sign."""
    try:
        with path.open("rb") as file:
            return _lacks_end(file, is_still(path))
    except OSError:
        return True  # some uploaders grant permission to read only when they have finished


def _lacks_end(file: BinaryIO, is_picture: bool) -> bool:
    head = file.read(8)
    if len(head) < 8 or not any(head):
        return True
    size = file.seek(0, os.SEEK_END)
    file.seek(max(0, size - _TAIL_BYTES))
    tail = file.read(_TAIL_BYTES)
    if head.startswith(jpeg.START_OF_IMAGE):
        file.seek(0)
        return not (tail.endswith(jpeg.END_OF_IMAGE) or jpeg.find_end(file.read(MAX_HELD_BYTES)))
    if head.startswith(b"\x89PNG"):
        return b"IEND" not in tail
    if head.startswith((b"DHAV", b"DAHUA")):  # each of Dahua's frames ends with this and its length
        return b"dhav" not in tail and any(tail)
    if head[4:] == b"ftyp" and not is_picture:
        return b"moov" not in _list_boxes(file, size)
    if head[4:] == b"ftyp":  # AVIF or HEIC
        return b"mdat" not in _list_boxes(file, size) or not any(tail)
    if head.startswith(b"RIFF") and is_picture:  # WebP
        return size < 8 + int.from_bytes(head[4:], "little") or not any(tail)
    return head.startswith(b"BM") and size < int.from_bytes(head[2:6], "little")


def _list_boxes(file: BinaryIO, size: int) -> set[bytes]:
    """Return the names of an MP4's or a HEIF's boxes, or none if they do not fit in the file."""
    position, names = 0, set()
    while position + 8 <= size:
        file.seek(position)
        header = file.read(16)
        length = int.from_bytes(header[:4])
        if length == 1:
            length = int.from_bytes(header[8:])
        names.add(header[4:8])
        if length < 8:  # a box that runs to the end of the file
            return names
        position += length
    return names if position <= size else set()
