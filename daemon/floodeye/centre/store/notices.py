"""The durable queue of alarm entries that each channel has yet to deliver."""

import threading
from collections.abc import Iterable

from floodeye.centre.records import Notice
from floodeye.centre.store.database import Database
from floodeye.centre.store.history import ENTRY

_PENDING = """
SELECT number, body FROM history JOIN (
    SELECT number, row_number() OVER (PARTITION BY station ORDER BY number) AS turn
    FROM notices WHERE channel = ? ORDER BY turn, number LIMIT ?
) AS waiting USING (number) ORDER BY turn, number
"""


class Notices:
    """A notice is queued in the transaction that stores its entry. `arrived` is then set."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self.channels: tuple[str, ...] = ()
        self.arrived = threading.Event()

    def set_channels(self, channels: Iterable[str]) -> None:
        """Call it before collecting. What waits for a channel that is not named stays queued."""
        self.channels = tuple(dict.fromkeys(channels))

    def pending(self, channel: str, most: int = 100) -> list[Notice]:
        """Each station's in order. Stations take turns, so a noisy one holds up no other."""
        rows = self._database.rows(_PENDING, channel, most)
        return [Notice(number, channel, ENTRY.validate_json(body)) for number, body in rows]

    def waiting(self, channel: str) -> int:
        sql = "SELECT count(*) FROM notices WHERE channel = ?"
        return int(self._database.rows(sql, channel)[0][0])

    def settle(self, notice: Notice) -> None:
        """It was delivered, or is not to be."""
        sql = "DELETE FROM notices WHERE channel = ? AND number = ?"
        with self._database.transaction() as session:
            session.run(sql, notice.channel, notice.number)
