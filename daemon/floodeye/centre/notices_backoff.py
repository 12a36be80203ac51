"""When a failing target is next tried. It is stored, so that restarts do not hammer one."""

from dataclasses import dataclass

from floodeye.centre.store.database import Database

FIRST_RETRY_S, LONGEST_RETRY_S = 2.0, 120.0


@dataclass(frozen=True)
class Backoff:
    failures: int = 0  # in a row
    due: float = 0.0  # seconds since 1970
    fault: str | None = None

    def after(self, fault: str, now: float) -> "Backoff":
        wait_s = min(FIRST_RETRY_S * 2 ** min(self.failures, 30), LONGEST_RETRY_S)
        return Backoff(self.failures + 1, now + wait_s, fault)

    def left_s(self, now: float) -> float:
        """Bounded, in case the clock has been set back."""
        return min(max(self.due - now, 0), LONGEST_RETRY_S)


def load_backoff(database: Database, channel: str) -> Backoff:
    with database.transaction() as session:
        rows = session.rows("SELECT failures, due, fault FROM backoffs WHERE channel = ?", channel)
    return Backoff(*rows[0]) if rows else Backoff()


def save_backoff(database: Database, channel: str, backoff: Backoff) -> None:
    with database.transaction() as session:
        session.run("DELETE FROM backoffs WHERE channel = ?", channel)
        values = backoff.failures, backoff.due, backoff.fault
        session.run("INSERT INTO backoffs VALUES (?, ?, ?, ?)", channel, *values)
