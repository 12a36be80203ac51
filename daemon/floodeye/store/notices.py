"""Notices that their targets have not yet taken, each target's in order."""

import logging

from floodeye.store.database import Facts, Queries

log = logging.getLogger(__name__)

MAX_WAITING = 200  # for each target; after a longer outage, its oldest are of no use to anyone
ORPHAN_S = 86_400.0  # for a target that is gone, in case a reload or a rollback brings it back


class NoticeLog:
    """The table of waiting notices. `channel` names a target's queue, and `entry` is JSON."""

    def __init__(self, database: Queries) -> None:
        self._database = database

    def add(self, channel: str, entry: str, queued_s: float, reminds_of: str | None) -> None:
        """Queue a notice, within its event's transaction. A reminder replaces its alarm's last."""
        execute = self._database.execute
        execute("DELETE FROM notices WHERE channel = ? AND reminds_of = ?", channel, reminds_of)
        execute(
            "INSERT INTO notices (channel, entry, queued_s, reminds_of) VALUES (?, ?, ?, ?)",
            channel,
            entry,
            queued_s,
            reminds_of,
        )
        beyond = (
            "SELECT number FROM notices WHERE channel = ? ORDER BY number DESC LIMIT -1 OFFSET ?"
        )
        for (number,) in execute(beyond, channel, MAX_WAITING):
            log.warning("Dropped the oldest of %d notices that wait for %s", MAX_WAITING, channel)
            self.remove(number)
            Facts(self._database).add("dropped.unsent_notices", 1)

    def waiting(self, channel: str) -> list[tuple[int, str]]:
        """Return the number and the entry of each of a target's notices, oldest first."""
        sql = "SELECT number, entry FROM notices WHERE channel = ? ORDER BY number"
        return self._database.execute(sql, channel)

    def counts(self) -> dict[str, int]:
        """Count the notices of each target that has any."""
        return dict(self._database.execute("SELECT channel, count(*) FROM notices GROUP BY 1"))

    def remove(self, number: int) -> None:
        """Delete a notice."""
        self._database.execute("DELETE FROM notices WHERE number = ?", number)

    def forget_orphans(self, channel: str, now_s: float) -> None:
        """Delete the old notices of a target that is no longer configured."""
        sql = "DELETE FROM notices WHERE channel = ? AND abs(queued_s - ?) > ?"
        self._database.execute(sql, channel, now_s, ORPHAN_S)
