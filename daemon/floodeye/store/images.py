"""Evidence images on disk, and the daily budget for those sent as snapshots."""

import math
import re
import threading
from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, NamedTuple

from floodeye.files import write_atomically
from floodeye.readings import Reading
from floodeye.store.database import Facts

ImageKind = Literal["routine", "alarm"]
IMAGE_KINDS: tuple[ImageKind, ...] = ("routine", "alarm")
_NAME = re.compile(r"(?P<clock>\d{6}Z)-(?P<gauge>.+)-(?P<seq>\d+)\.jpg", re.ASCII)


class StoredImage(NamedTuple):
    """An evidence image, with the Unix time, the gauge and the `seq` of its reading."""

    time_s: int
    gauge: str
    seq: int
    path: Path


class ImageFolder:
    """Evidence images as plain files, since deleting one frees space even on a full disk.

    The reading gives the path, so there is no index to maintain or to write to the card.
    """

    def __init__(self, data_dir: Path) -> None:
        self._folder = data_dir / "evidence"
        self._lock = threading.Lock()
        self._bytes: dict[ImageKind, int] = {}  # counted once, then updated

    def find(self, reading: Reading) -> Path | None:
        """Return the path of a reading's image, if one is stored."""
        paths = (self._path(kind, reading) for kind in IMAGE_KINDS)
        return next((path for path in paths if path.is_file()), None)

    def between(self, gauges: Collection[str], start: datetime, end: datetime) -> list[StoredImage]:
        """Return the images of some gauges between two times, both included, oldest first."""
        first, last, found = _day(start), _day(end), []
        for day in (day for kind in IMAGE_KINDS for day in _entries(self._folder / kind)):
            for path in _entries(day) if first <= day.name <= last else ():
                if (name := _NAME.fullmatch(path.name)) and name["gauge"] in gauges:
                    with suppress(ValueError):  # someone else's file
                        time = datetime.fromisoformat(f"{day.name}T{name['clock']}")
                        time_s, seq = int(time.timestamp()), int(name["seq"])
                        found.append(StoredImage(time_s, name["gauge"], seq, path))
        first_s, last_s = start.timestamp() // 1, end.timestamp()
        return sorted(one for one in found if first_s <= one.time_s <= last_s)

    def save(self, kind: ImageKind, reading: Reading, jpeg: bytes) -> None:
        """Store a reading's image. It is not synced, to spare the card. Raises OSError."""
        with self._lock:
            write_atomically(self._path(kind, reading), jpeg, sync=False)
            if kind in self._bytes:
                self._bytes[kind] += len(jpeg)

    def size_bytes(self, kind: ImageKind) -> int:
        """Return the total size of the images of one kind."""
        with self._lock:
            if kind not in self._bytes:
                self._bytes[kind] = sum(size for _, size in self._oldest_first(kind))
            return self._bytes[kind]

    def drop_oldest(self, kind: ImageKind, size_bytes: int) -> int:
        """Delete the oldest images until `size_bytes` are freed, and return how many."""
        if size_bytes <= 0:
            return 0
        count, target = 0, self.size_bytes(kind) - size_bytes
        with self._lock:
            for path, size in self._oldest_first(kind):
                if self._bytes[kind] <= target:
                    return count
                with suppress(OSError):
                    path.unlink()
                    count += 1
                    self._bytes[kind] -= size
                    path.parent.rmdir()  # succeeds with the day's last picture
            del self._bytes[kind]  # someone else may have deleted some
        return count

    def _oldest_first(self, kind: ImageKind) -> Iterator[tuple[Path, int]]:
        for day in _entries(self._folder / kind):
            for path in _entries(day):
                with suppress(OSError):
                    yield path, path.stat().st_size

    def _path(self, kind: ImageKind, reading: Reading) -> Path:
        time = reading.time.astimezone(UTC)
        name = f"{time:%H%M%S}Z-{reading.gauge}-{reading.seq}.jpg"
        return self._folder / kind / f"{time:%Y-%m-%d}" / name


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError:
        return []


class SnapshotBudget:
    """How many bytes of snapshots may still be sent in this UTC day."""

    def __init__(self, facts: Facts, bytes_per_day: int) -> None:
        self._facts = facts
        self._bytes_per_day = bytes_per_day

    def spent_bytes(self, now: datetime) -> int:
        """Return how much was spent today."""
        is_today = self._facts.get("snapshots.day") == _day(now)
        return int(self._facts.get("snapshots.bytes", 0)) if is_today else 0

    def allows(self, size_bytes: int, now: datetime, share: float = 1.0) -> bool:
        """Tell whether so much more would stay within `share` of the budget."""
        return self.spent_bytes(now) + size_bytes <= share * self._bytes_per_day

    def pace_s(self, size_bytes: int, now: datetime, share: float) -> float:
        """Return the interval at which pictures of this size make `share` last until midnight."""
        count = (share * self._bytes_per_day - self.spent_bytes(now)) // size_bytes
        return (86_400 - now.timestamp() % 86_400) / count if count > 0 else math.inf

    def spend(self, size_bytes: int, now: datetime, share: float = 1.0) -> bool:
        """Spend the bytes if `allows` does. Call it in the transaction that queues the snapshot."""
        spent = self.spent_bytes(now) + size_bytes
        if not self.allows(size_bytes, now, share):
            self._facts.add("snapshots.withheld", 1)
            return False
        self._facts.set("snapshots.day", _day(now))
        self._facts.set("snapshots.bytes", spent)
        return True

    def withheld(self) -> int:
        """Count the snapshots that the budget has ever refused."""
        return int(self._facts.get("snapshots.withheld", 0))


def _day(now: datetime) -> str:
    return now.astimezone(UTC).date().isoformat()
