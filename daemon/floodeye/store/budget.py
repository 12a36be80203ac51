"""How many bytes of snapshots may still be sent today."""

from datetime import UTC, datetime

from floodeye.store.facts import Facts


class SnapshotBudget:
    def __init__(self, facts: Facts, bytes_per_day: int) -> None:
        self._facts = facts
        self._bytes_per_day = bytes_per_day

    def spent_bytes(self, now: datetime) -> int:
        is_today = self._facts.get("snapshots.day") == _day(now)
        return int(self._facts.get("snapshots.bytes", 0)) if is_today else 0

    def allows(self, size_bytes: int, now: datetime, share: float = 1.0) -> bool:
        return self.spent_bytes(now) + size_bytes <= share * self._bytes_per_day

    def spend(self, size_bytes: int, now: datetime, share: float = 1.0) -> bool:
        """Unless that would pass `share` of the budget. Call in the transaction that queues it."""
        spent = self.spent_bytes(now) + size_bytes
        if not self.allows(size_bytes, now, share):
            self._facts.add("snapshots.withheld", 1)
            return False
        self._facts.set("snapshots.day", _day(now))
        self._facts.set("snapshots.bytes", spent)
        return True

    def withheld(self) -> int:
        return int(self._facts.get("snapshots.withheld", 0))


def _day(now: datetime) -> str:
    return now.astimezone(UTC).date().isoformat()
