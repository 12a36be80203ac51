"""The alarm history."""

from collections.abc import Sequence

from pydantic import TypeAdapter

from floodeye.centre.records import Entry
from floodeye.centre.store.database import Database, Session

ENTRY = TypeAdapter(Entry)

_ADD = """
INSERT INTO history (station, id, body) VALUES (?, ?, ?)
ON CONFLICT (station, id) DO NOTHING RETURNING number
"""


def add(session: Session, entry: Entry, channels: Sequence[str]) -> bool:
    """Store the entry and queue it for the channels. False for a repeat."""
    added = session.rows(_ADD, entry.station, entry.id, ENTRY.dump_json(entry).decode())
    notices = [(channel, number, entry.station) for (number,) in added for channel in channels]
    session.run_many("INSERT INTO notices VALUES (?, ?, ?)", notices)
    return bool(added)


def latest(database: Database, station: str | None, most: int) -> list[Entry]:
    where, values = ("", ()) if station is None else ("WHERE station = ?", (station,))
    sql = f"SELECT body FROM history {where} ORDER BY number DESC LIMIT ?"
    entries = [ENTRY.validate_json(body) for (body,) in database.rows(sql, *values, most)]
    # A backlog's events come after the present one. No clock may hold an entry on top.
    return sorted(entries, key=lambda entry: min(entry.time, entry.received), reverse=True)
