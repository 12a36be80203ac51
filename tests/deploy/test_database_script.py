import sqlite3
from contextlib import closing

from deploy import database as script
from floodeye.store.database import Database
from floodeye.store.readings import ReadingLog
from tests.records import reading

MESSAGE = "INSERT INTO outbox (priority, topic, payload, retain) VALUES (0, ?, '', 1)"


def test_a_restored_database_repeats_no_seq_and_keeps_the_unsent_messages(tmp_path, monkeypatch):
    with closing(Database(tmp_path)) as old:
        ReadingLog(old).append(reading(1.0))
        old.execute(MESSAGE, "sent since")
    with monkeypatch.context() as upgraded:
        upgraded.setattr(script, "FORMAT", script.FORMAT + 1)
        script.keep(old.path)
    with closing(sqlite3.connect(old.path, isolation_level=None)) as newer:
        newer.execute(f"PRAGMA user_version = {script.FORMAT + 1}")
        newer.execute("UPDATE sqlite_sequence SET seq = 7 WHERE name = 'readings'")
        newer.execute("ALTER TABLE outbox ADD COLUMN later")
        newer.execute(MESSAGE, ["unsent"])
        newer.execute("DELETE FROM outbox WHERE topic = 'sent since'")

    script.restore(old.path)

    with closing(Database(tmp_path)) as restored:
        assert ReadingLog(restored).append(reading(1.0)).seq == 8
        assert restored.execute("SELECT topic FROM outbox") == [("unsent",)]
    [aside] = tmp_path.glob("newer-*.sqlite")
    assert (script.format_of(old.path), script.format_of(aside)) == (
        script.FORMAT,
        script.FORMAT + 1,
    )
