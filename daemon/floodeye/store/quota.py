"""Look after the data folder: keep it within its quota, and report its state."""

import logging
import shutil
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from floodeye.config.model import MB, Config
from floodeye.store.database import Database, Facts
from floodeye.store.failover import list_damaged
from floodeye.store.images import IMAGE_KINDS, ImageFolder, SnapshotBudget
from floodeye.store.outbox import Outbox
from floodeye.store.pending import forget_absent_files
from floodeye.store.schema import Priority

log = logging.getLogger(__name__)

RESERVE_BYTES = 20_000_000  # of free space, which routine pictures leave to the database
MEMORY_BYTES = 32_000_000  # the quota while the database is in memory
RECENT_SHARE = 0.05  # of the quota, which the newest pictures of each kind may keep
RECENT_ROWS = 500  # of readings and of alarm events, which combined levels and recovery need
DROPPED = (
    "evidence",
    "readings",
    "alarm_events",
    "unsent_snapshots",
    "unsent_readings",
    "unsent_notices",
)
_SPARE_PAGES = 128  # left in the file for the next minute's readings
_BATCH = 200  # rows a transaction: an alarm never waits for more


class DataFolder:
    """A station's database and evidence images, which share one quota."""

    def __init__(self, database: Database, config: Config, clock: Callable[[], datetime]) -> None:
        self._database, self._facts, self._clock = database, Facts(database), clock
        self._path = database.path.parent
        self._quota_mb = config.storage.quota_mb
        self._quota_bytes = int(self._quota_mb * MB)
        self._inboxes = {camera.id: camera.folder for camera in config.cameras if camera.folder}
        self.images = ImageFolder(self._path)
        self.budget = SnapshotBudget(self._facts, int(config.storage.snapshots_mb_per_day * MB))

    def tidy(self) -> None:
        """Enforce the quota, and return to a disk that has recovered. Call it once a minute."""
        self.enforce_quota()  # first, since it may make the room that recovery needs
        self._database.recover()
        today = self._clock().astimezone(UTC).date().isoformat()
        if self._facts.get("inboxes.swept") != today:
            self._facts.set("inboxes.swept", today)
            forget_absent_files(self._database, self._inboxes)

    def health(self) -> dict[str, Any]:
        """Return the `disk` part of the status."""
        free, fault = free_bytes(self._path), self._database.fault
        return {
            "mode": "memory" if fault else "disk",
            "fault": fault,
            "series": self._facts.series(),
            "free_mb": None if free is None else round(free / MB, 1),
            "used_mb": round(self.used_bytes() / MB, 1),
            "quota_mb": self._quota_mb,
            "dropped": self.dropped(),
            "snapshots_today_mb": round(self.budget.spent_bytes(self._clock()) / MB, 3),
            "snapshots_withheld": self.budget.withheld(),
            "set_aside": list_damaged(self._path)[-10:],
        }

    def has_spare_room(self) -> bool:
        """Tell whether the disk has room for a picture that is not essential."""
        return (free_bytes(self._path) or 0) > RESERVE_BYTES

    def enforce_quota(self) -> None:
        """Delete the least valuable data first, until the rest fits."""
        outbox, lost_before = Outbox(self._database), self.dropped()["unsent_readings"]
        self._drop_images()
        self._drop("resent", partial(outbox.drop_oldest, Priority.RESENT, _BATCH))
        self._drop("readings", partial(self._drop_history, "readings"))
        self._drop("alarm_events", partial(self._drop_history, "alarm_events"))
        self._drop("unsent_snapshots", partial(outbox.drop_oldest, Priority.SNAPSHOT, 5))
        self._drop("unsent_readings", partial(outbox.drop_oldest, Priority.READING, _BATCH))
        self._drop("unsent_notices", partial(self._drop_history, "notices"))
        self._shrink_file()
        self._recycle_history()
        if lost := self.dropped()["unsent_readings"] - lost_before:
            log.warning("Dropped the %d oldest unsent readings for lack of room", lost)

    def dropped(self) -> dict[str, int]:
        """Count what the quota has ever deleted, by kind."""
        return {kind: self._facts.get(f"dropped.{kind}", 0) for kind in DROPPED}

    def used_bytes(self) -> int:
        """Return the size that counts against the quota."""
        return self._database_bytes() + sum(map(self.images.size_bytes, IMAGE_KINDS))

    def _drop_images(self) -> None:
        free = free_bytes(self._path)
        lacking = 0 if free is None else RESERVE_BYTES - free
        count = self.images.drop_oldest("routine", lacking)
        for kind in IMAGE_KINDS:
            old = self.images.size_bytes(kind) - int(RECENT_SHARE * self._quota_bytes)
            excess = self.used_bytes() - self._quota_bytes
            count += self.images.drop_oldest(kind, min(old, excess))
        self._facts.add("dropped.evidence", count)

    def _drop(
        self, kind: str, drop_batch: Callable[[], int], is_needed: Callable[[], bool] | None = None
    ) -> None:
        def drop_and_count() -> int:
            count = drop_batch()
            self._facts.add(f"dropped.{kind}", count)
            return count

        while (is_needed or self._is_exceeded)():
            if not self._database.atomically(drop_and_count):
                return

    def _shrink_file(self) -> None:
        def release_pages() -> None:
            for _ in range(_BATCH):  # Python runs this pragma for a single page only
                self._database.execute("PRAGMA incremental_vacuum(1)")

        for _ in range((self._pragma("freelist_count") - _SPARE_PAGES) // _BATCH):
            self._database.atomically(release_pages)

    def _recycle_history(self) -> None:
        """On a disk smaller than the quota, new readings take the pages of the oldest."""
        free = free_bytes(self._path)
        is_disk_full = free is not None and free < RESERVE_BYTES < self._database_bytes()
        if is_disk_full and not self._database.fault:
            oldest = partial(self._drop_history, "readings")
            self._drop("readings", oldest, lambda: self._pragma("freelist_count") < _SPARE_PAGES)

    def _drop_history(self, table: str) -> int:
        """A message that waits has its own copy of the reading or the event."""
        old = (
            f"SELECT rowid FROM {table} WHERE rowid <= (SELECT max(rowid) FROM {table}) - "
            f"{RECENT_ROWS} ORDER BY rowid LIMIT {_BATCH}"
        )
        self._database.execute(f"DELETE FROM {table} WHERE rowid IN ({old})")
        count = int(self._database.execute("SELECT changes()")[0][0])
        if table == "readings":
            self._database.execute("DELETE FROM waves WHERE seq < (SELECT min(seq) FROM readings)")
        return count

    def _is_exceeded(self) -> bool:
        if self._database.fault:
            return self._database_bytes() > MEMORY_BYTES
        return self.used_bytes() > self._quota_bytes

    def _database_bytes(self) -> int:
        pages = self._pragma("page_count") - self._pragma("freelist_count")
        return pages * self._pragma("page_size")

    def _pragma(self, name: str) -> int:
        return int(self._database.execute(f"PRAGMA {name}")[0][0])


def free_bytes(folder: Path) -> int | None:
    """Return the free space on a folder's disk, or None if that cannot be told."""
    try:
        return shutil.disk_usage(folder).free
    except OSError:
        return None
