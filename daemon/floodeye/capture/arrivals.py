"""Tell whether a file in an inbox is completely written. Its writer never says so."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

STEADY_S = 2.0  # watched without change, whatever its dates say: copies can keep old ones
QUIET_S = 6.0  # longer than the gap between two stills of one burst
STALLED_S = 120.0  # for a file that visibly lacks its end; then it is taken, and reads blind

_TAIL_BYTES = 4096
_END_MARKS = {b"\xff\xd8\xff": b"\xff\xd9", b"\x89PNG": b"IEND"}


@dataclass(frozen=True)
class Arrival:
    """A file not yet taken. `first_seen` and `last_changed` are on the monotonic clock."""

    stamp: str
    modified: float
    first_seen: float
    last_changed: float
    cut_short: bool

    def settled(self, monotonic: float, wall: float) -> bool:
        # Watching also covers a modification time in the future, where ageing never would.
        watched_s = monotonic - self.last_changed
        quiet_s = max(watched_s, wall - self.modified)
        return watched_s >= STEADY_S and quiet_s >= (STALLED_S if self.cut_short else QUIET_S)


def stamp_of(status: os.stat_result) -> str:
    """Changes whenever the file is written."""
    return f"{status.st_size}:{status.st_mtime_ns}"


def watch(
    known: Mapping[Path, Arrival], path: Path, status: os.stat_result, monotonic: float
) -> Arrival:
    before, stamp = known.get(path), stamp_of(status)
    if before and before.stamp == stamp:
        return before
    first_seen = before.first_seen if before else monotonic
    return Arrival(stamp, status.st_mtime, first_seen, monotonic, _is_cut_short(path))


def _is_cut_short(path: Path) -> bool:
    """Empty, or a JPEG, PNG or MP4 without its end. Other formats show no sign."""
    try:
        with path.open("rb") as file:
            return _lacks_end(file, os.fstat(file.fileno()).st_size)
    except OSError:
        return True  # some uploaders grant permission to read only when they have finished


def _lacks_end(file: BinaryIO, size: int) -> bool:
    head = file.read(8)
    if len(head) < 8 or not any(head):
        return True
    if head[4:] == b"ftyp":
        return not _is_whole_mp4(file, size)
    file.seek(max(0, size - _TAIL_BYTES))
    tail = file.read()
    return any(head.startswith(start) and end not in tail for start, end in _END_MARKS.items())


def _is_whole_mp4(file: BinaryIO, size: int) -> bool:
    """Its boxes fit in the file, and one of them is the index."""
    position, indexed = 0, False
    while position + 8 <= size:
        file.seek(position)
        header = file.read(16)
        length = int.from_bytes(header[:4])
        if length == 1:
            length = int.from_bytes(header[8:])
        indexed |= header[4:8] == b"moov"
        if length < 8:  # a box that runs to the end of the file
            return indexed
        position += length
    return indexed and position <= size
