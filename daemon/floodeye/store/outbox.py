"""Messages that the broker has not yet acknowledged, and the state that it should retain."""

from collections.abc import Collection
from dataclasses import dataclass

from floodeye.store.database import Database
from floodeye.store.schema import Priority

_LARGEST_ID = 2**63 - 1


@dataclass(frozen=True)
class Message:
    """An MQTT message."""

    topic: str
    payload: bytes
    retain: bool = False


@dataclass(frozen=True)
class OutboxEntry:
    """A message to send. It has no id if it only describes the present, and has no row."""

    message: Message
    priority: int = Priority.ALARM
    id: int | None = None

    @property
    def key(self) -> int | str:
        """What tells this entry from the others in flight."""
        return self.message.topic if self.id is None else self.id


class Outbox:
    """The durable queue of messages for the broker."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, message: Message, priority: Priority) -> None:
        """Queue a message. Call it in the transaction that stores what the message reports.

        With no broker only the retained state is kept, which one that is added later is sent. A
        withdrawal is always queued, since a former broker may still hold what it withdraws.
        """
        if self._database.has_broker or not message.payload:
            self._database.execute(
                "INSERT INTO outbox (priority, topic, payload, retain) VALUES (?, ?, ?, ?)",
                priority,
                message.topic,
                message.payload,
                message.retain,
            )
        if message.retain:
            self._database.execute(
                "INSERT OR REPLACE INTO retained VALUES (?, ?)", message.topic, message.payload
            )

    def first(self, count: int) -> dict[int, Message]:
        """Return the next messages by id: the most urgent first, and oldest first among equals."""
        entries = self._select("ORDER BY priority, id LIMIT ?", count)
        return {entry.id: entry.message for entry in entries if entry.id is not None}

    def oldest(
        self, priority: Priority, count: int, after: int = 0, up_to: int = _LARGEST_ID
    ) -> list[OutboxEntry]:
        """Return the oldest entries of one priority whose ids lie in a range."""
        clause = "WHERE priority = ? AND id > ? AND id <= ? ORDER BY id LIMIT ?"
        return self._select(clause, priority, after, up_to, count)

    def newest(self, up_to: int = _LARGEST_ID) -> list[OutboxEntry]:
        """Return the last entry of each topic. It seeks in the index, so a backlog costs little."""
        clause = "WHERE topic = ? AND id <= ? AND +priority != ? ORDER BY id DESC LIMIT 1"
        following = "SELECT min(topic) FROM outbox WHERE topic > ?"
        topic, entries = "", []
        while topic := self._database.execute(following, topic)[0][0]:
            entries += self._select(clause, topic, up_to, Priority.RESENT)
        return sorted(entries, key=lambda entry: entry.id or 0)

    def last_id(self) -> int:
        """Return the last id ever given, which also covers rows on a disk that is out of reach."""
        sql = "SELECT max(seq) FROM sqlite_sequence WHERE name = 'outbox'"
        return int(self._database.execute(sql)[0][0] or 0)

    def retained(self) -> dict[str, Message]:
        """Return the last retained message of each topic, sent or not."""
        rows = self._database.execute("SELECT topic, payload FROM retained ORDER BY topic")
        return {topic: Message(topic, payload, retain=True) for topic, payload in rows}

    def forget_withdrawn(self) -> None:
        """Forget empty retained messages whose topic has nothing waiting, as they were sent."""
        spent = "length(payload) = 0 AND NOT EXISTS (SELECT 1 FROM outbox WHERE topic = r.topic)"
        if self._database.execute(f"SELECT 1 FROM retained AS r WHERE {spent}"):
            self._database.execute(f"DELETE FROM retained AS r WHERE {spent}")

    def remove(self, entries: Collection[OutboxEntry]) -> None:
        """Delete entries that the broker has acknowledged."""
        # The payload is compared because a database that was replaced gives its ids again.
        rows = [(entry.id, entry.message.payload) for entry in entries if entry.id]

        def delete() -> None:
            for row in rows:
                self._database.execute("DELETE FROM outbox WHERE id = ? AND payload = ?", *row)

        if rows:
            self._database.atomically(delete)

    def drop_oldest(self, priority: Priority, count: int) -> int:
        """Delete unsent messages to make room, and return how many. Alarms are never dropped."""
        if priority <= Priority.CAP:
            raise ValueError("unsent alarms are never dropped")
        oldest = "FROM outbox WHERE priority = ? ORDER BY id LIMIT ?"
        values = priority, max(count, 0)
        found = len(self._database.execute(f"SELECT id {oldest}", *values))
        self._database.execute(f"DELETE FROM outbox WHERE id IN (SELECT id {oldest})", *values)
        return found

    def waiting(self, priority: Priority) -> int:
        """Count the messages of one priority."""
        sql = "SELECT count(*) FROM outbox WHERE priority = ?"
        return int(self._database.execute(sql, priority)[0][0])

    def depth(self) -> int:
        """Count all messages."""
        return int(self._database.execute("SELECT count(*) FROM outbox")[0][0])

    def _select(self, clause: str, *values: object) -> list[OutboxEntry]:
        rows = self._database.execute(
            f"SELECT id, priority, topic, payload, retain FROM outbox {clause}", *values
        )
        return [
            OutboxEntry(Message(topic, payload, bool(retain)), priority, id_)
            for id_, priority, topic, payload, retain in rows
        ]
