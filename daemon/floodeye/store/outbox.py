"""Messages that the broker has not yet acknowledged."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntEnum

from floodeye.store.database import Database


class Priority(IntEnum):
    """Lower goes first. The numbers are stored, so they never change."""

    ALARM = 10
    READING = 50


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retain: bool = False


class Outbox:
    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, message: Message, priority: Priority) -> None:
        self._database.execute(
            "INSERT INTO outbox (priority, topic, payload, retain) VALUES (?, ?, ?, ?)",
            priority,
            message.topic,
            message.payload,
            message.retain,
        )

    def first(self, count: int) -> dict[int, Message]:
        """The next messages by id: the most urgent first, and oldest first among equals."""
        rows = self._database.execute(
            "SELECT id, topic, payload, retain FROM outbox ORDER BY priority, id LIMIT ?", count
        )
        return {id_: Message(topic, payload, bool(retain)) for id_, topic, payload, retain in rows}

    def remove(self, ids: Collection[int]) -> None:
        with self._database.transaction():
            for id_ in ids:
                self._database.execute("DELETE FROM outbox WHERE id = ?", id_)

    def depth(self) -> int:
        return int(self._database.execute("SELECT count(*) FROM outbox")[0][0])
