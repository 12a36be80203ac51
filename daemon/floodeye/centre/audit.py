"""The audit log: who changed what, and who tried to. Rows are added, and never altered."""

import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, fields
from typing import Any, Literal

from sqlalchemy import select, tuple_

from floodeye.centre.database import CentreDatabase, CentreDatabaseError
from floodeye.centre.passwords import fold_name
from floodeye.centre.tables import audit
from floodeye.rates import TokenBucket
from floodeye.text import one_line

log = logging.getLogger(__name__)


MAX_WAITING = 10_000
MAX_TEXT_LENGTH = 500
REFUSALS_AT_ONCE, REFUSAL_EVERY_S = 100, 60.0
_BATCH_ROWS = 2000

Outcome = Literal["done", "refused", "failed"]


@dataclass(frozen=True)
class AuditEntry:
    """One row. Text that is unknown or does not apply is empty, and `number` is 0 until stored."""

    person: str
    via: str  # how the person logged in
    action: str
    outcome: Outcome = "done"
    reason: str = ""  # why it was not done
    station: str = ""
    address: str = ""
    time: int = 0
    number: int = 0


@dataclass(frozen=True)
class AuditFilter:
    """Which entries are wanted. Both times are inclusive."""

    person: str = ""
    station: str = ""
    since: int | None = None
    until: int | None = None


class AuditLog:
    """Stores entries, and holds them in memory while the database is down. Thread-safe."""

    def __init__(self, database: CentreDatabase, clock: Callable[[], float] = time.time) -> None:
        self._database, self._clock = database, clock
        self._lock, self._flushing = threading.Lock(), threading.Lock()
        self._waiting: deque[AuditEntry] = deque()
        self._allowances: dict[str, TokenBucket] = {}
        self._left_out: Counter[str] = Counter()  # refusals, by whose they were
        self._lost = 0
        self._logged = 0  # how many of those waiting are in the program's log

    def add(self, entry: AuditEntry, source: str = "") -> None:
        """Queue an entry for `flush`. This neither waits nor fails.

        Refusals are limited for each `source`, which is an account's name or else empty, so that
        nobody can fill the disk. Those left out are counted.
        """
        with self._lock:
            if entry.outcome == "refused" and not self._allows_refusal(source):
                self._left_out[source] += 1
            else:
                self._queue(entry)

    def flush(self) -> bool:
        """Store what is queued, and tell whether that worked. If not, it goes to the log too."""
        with self._flushing:
            while batch := self._list_waiting():
                rows = [_make_row(entry) for entry in batch]
                try:
                    with self._database.transaction() as connection:
                        connection.execute(audit.insert(), rows)
                except CentreDatabaseError:
                    for entry in batch[self._logged :]:
                        log.warning("Not yet in the audit log: %s", entry)
                    self._logged = len(batch)
                    return False
                with self._lock:
                    self._waiting, self._logged = deque(list(self._waiting)[len(batch) :]), 0
        return True

    def flush_soon(self) -> None:
        """Flush from another thread, unless one is at it or there is nothing to store."""
        if (self._waiting or self._left_out) and not self._flushing.locked():
            threading.Thread(target=self.flush, name="audit log", daemon=True).start()

    def fetch(self, wanted: AuditFilter, limit: int, before: int | None = None) -> list[AuditEntry]:
        """Return the newest entries, or those that come after the one numbered `before`."""
        self.flush()
        c = audit.c
        query = select(*(c[one.name] for one in fields(AuditEntry)))
        if wanted.person:
            query = query.where(c.folded_person == _fold_person(wanted.person))
        if wanted.station:
            query = query.where(c.station == one_line(wanted.station))
        if wanted.since is not None:
            query = query.where(c.time >= wanted.since)
        if before is not None:
            last = self._database.rows(select(c.time).where(c.number == before))
            if not last:
                return []
            query = query.where(tuple_(c.time, c.number) < (last[0].time, before))
        # With two upper bounds, SQLite might start each page's search from the wrong one.
        if wanted.until is not None and (before is None or last[0].time > wanted.until):
            query = query.where(c.time <= wanted.until)
        rows = self._database.rows(query.order_by(c.time.desc(), c.number.desc()).limit(limit))
        return [AuditEntry(*row) for row in rows]

    def stream(self, wanted: AuditFilter) -> Iterator[AuditEntry]:
        """Yield every wanted entry, newest first, fetching as needed."""
        before = None
        while batch := self.fetch(wanted, _BATCH_ROWS, before):
            yield from batch
            before = batch[-1].number

    def _allows_refusal(self, source: str) -> bool:
        new = TokenBucket(REFUSALS_AT_ONCE, 1 / REFUSAL_EVERY_S)
        return self._allowances.setdefault(source, new).take(self._clock())

    def _queue(self, entry: AuditEntry) -> None:
        values: dict[str, Any] = vars(entry) | {"time": int(self._clock())}
        values |= {k: one_line(v, MAX_TEXT_LENGTH) for k, v in values.items() if isinstance(v, str)}
        entry = AuditEntry(**values)
        if len(self._waiting) < MAX_WAITING:
            self._waiting.append(entry)
        else:
            self._lost += 1
            log.warning("No room in the audit log's queue for %s", entry)

    def _list_waiting(self) -> list[AuditEntry]:
        """Return the queue, after adding entries that count what was left out of it."""
        with self._lock:
            for source in [one for one in self._left_out if self._allows_refusal(one)]:
                action = f"Refused attempts too many to list: {self._left_out.pop(source)}"
                self._queue(AuditEntry(source, "", action, "refused"))
            if self._lost and not self._waiting:
                action = f"Entries lost while the database was down: {self._lost}"
                self._queue(AuditEntry("", "", action, "failed"))
                self._lost = 0
            return list(self._waiting)


def _make_row(entry: AuditEntry) -> dict[str, object]:
    row = asdict(entry) | {"folded_person": _fold_person(entry.person)}
    del row["number"]
    return row


def _fold_person(person: str) -> str:
    """Drop any remark in brackets, so that a search finds everyone who gave a name."""
    return fold_name(person.partition(" (")[0])
