"""The centre's tables. Integer times are whole seconds since 1970, UTC.

A change here needs a new revision in `migrations/versions`; a test checks that the two agree.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from sqlalchemy import (
    DOUBLE_PRECISION,
    BigInteger,
    Boolean,
    Column,
    Connection,
    Identity,
    Index,
    Insert,
    Integer,
    LargeBinary,
    MetaData,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
)
from sqlalchemy.dialects import postgresql, sqlite

metadata = MetaData()

# One row, with the number of the Alembic revision. Releases without Alembic read only this.
centre_version = Table("centre_version", metadata, Column("version", Integer, nullable=False))

# Each `StationState`, as one row of JSON for each field, so that a reading rewrites little.
present = Table(
    "present",
    metadata,
    Column("station", Text, primary_key=True),
    Column("part", Text, primary_key=True),
    Column("body", Text, nullable=False),
)

# The key includes the time, so a station that is restored from a backup, and so uses its numbers
# again, loses no reading.
readings = Table(
    "readings",
    metadata,
    Column("station", Text, primary_key=True),
    Column("gauge", Text, primary_key=True),
    Column("time", BigInteger, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("series", Text, primary_key=True),
    Column("level_m", DOUBLE_PRECISION),
    Column("sigma_m", DOUBLE_PRECISION),
    Column("range", Text, nullable=False),
    Column("quality", Text, nullable=False),
    Column("reasons", Text, nullable=False),  # separated by spaces
    Column("source", Text, nullable=False),
    Column("frames", BigInteger, nullable=False),
    Column("simulated", SmallInteger, nullable=False),
    Column("time_suspect", SmallInteger, nullable=False),
    Column("velocity_m_s", DOUBLE_PRECISION),
    Column("discharge_m3_s", DOUBLE_PRECISION),
    Column("discharge_sigma_m3_s", DOUBLE_PRECISION),
    Column("discharge_source", Text),
    Column("measured_share", DOUBLE_PRECISION),
    Column("flow_reasons", Text),  # separated by spaces
    sqlite_with_rowid=False,
)

# When each gauge was highest, lowest and blind in each bucket of time. Of each `kind` the highest
# `score` is kept: the level for `high`, the negated level for `low`, and 0 for `blind`.
# A bucket with any flow also has the kind `flow`, which scores a measured discharge, and else 0.
extremes = Table(
    "extremes",
    metadata,
    Column("station", Text, primary_key=True),
    Column("gauge", Text, primary_key=True),
    Column("width_s", Integer, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("score", DOUBLE_PRECISION, nullable=False),
    Column("time", BigInteger, nullable=False),
    sqlite_with_rowid=False,
)

# Each rig's wave records. `body` is the payload, and is last so that thinning never reads it.
waves = Table(
    "waves",
    metadata,
    Column("station", Text, primary_key=True),
    Column("rig", Text, primary_key=True),
    Column("time", BigInteger, primary_key=True),
    Column("seq", BigInteger, primary_key=True),
    Column("series", Text, primary_key=True),
    Column("quality", Text, nullable=False),
    Column("significant_height_m", DOUBLE_PRECISION),
    Column("body", Text, nullable=False),
)

# Each `AlarmEntry` as JSON, in order of arrival. SQLite numbers only a key of type INTEGER.
history = Table(
    "history",
    metadata,
    Column(
        "number",
        BigInteger().with_variant(Integer, "sqlite"),
        Identity(always=True),
        primary_key=True,
    ),
    Column("station", Text, nullable=False),
    Column("id", Text, nullable=False),
    Column("body", Text, nullable=False),
    UniqueConstraint("station", "id"),
    Index("history_of_station", "station", "number"),
)

# The entries of `history` that each channel has yet to deliver.
notices = Table(
    "notices",
    metadata,
    Column("channel", Text, primary_key=True),
    Column("number", BigInteger, primary_key=True),
    Column("station", Text, nullable=False),
)

backoffs = Table(
    "backoffs",
    metadata,
    Column("channel", Text, primary_key=True),
    Column("failures", Integer, nullable=False),
    Column("due", DOUBLE_PRECISION, nullable=False),
    Column("fault", Text),
)

# Each camera's latest picture.
snapshots = Table(
    "snapshots",
    metadata,
    Column("station", Text, primary_key=True),
    Column("camera", Text, primary_key=True),
    Column("jpeg", LargeBinary, nullable=False),
)

# Every picture received, until retention takes it. The JPEG is last, so that a list never reads it.
pictures = Table(
    "pictures",
    metadata,
    Column("station", Text, primary_key=True),
    Column("time", BigInteger, primary_key=True),
    Column("camera", Text, primary_key=True),
    Column("received", BigInteger, nullable=False),
    Column("event_id", Text),
    Column("gauges", Text, nullable=False),  # separated by spaces; empty if the station did not say
    Column("jpeg", LargeBinary, nullable=False),
    Index("pictures_by_arrival", "received"),
)

accounts = Table(
    "accounts",
    metadata,
    Column("folded_name", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("password_hash", Text, nullable=False),
    Column("stamp", Text, nullable=False),
    Column("enabled", Boolean, nullable=False),
    Column("created", BigInteger, nullable=False),
)

api_tokens = Table(
    "api_tokens",
    metadata,
    Column("id", Text, primary_key=True),
    Column("digest", Text, nullable=False),
    Column("account", Text, nullable=False),
    Column("label", Text, nullable=False),
    Column("role", Text, nullable=False),
    Column("created", BigInteger, nullable=False),
    Column("expires", BigInteger),
    Column("used", BigInteger),
)

audit = Table(
    "audit",
    metadata,
    Column(
        "number",
        BigInteger().with_variant(Integer, "sqlite"),
        Identity(always=True),
        primary_key=True,
    ),
    Column("time", BigInteger, nullable=False),
    Column("person", Text, nullable=False),
    Column("folded_person", Text, nullable=False),
    Column("via", Text, nullable=False),
    Column("address", Text, nullable=False),
    Column("station", Text, nullable=False),
    Column("action", Text, nullable=False),
    Column("outcome", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Index("audit_by_time", "time", "number"),
    Index("audit_of_person", "folded_person", "time", "number"),
    Index("audit_of_station", "station", "time", "number"),
)


def _make_entry_table(name: str, *columns: Column[Any]) -> Table:
    """Return a table of what people enter for a gauge, with who entered and who withdrew it."""
    serial = BigInteger().with_variant(Integer, "sqlite")
    return Table(
        name,
        metadata,
        Column("id", serial, Identity(always=True), primary_key=True),
        Column("station", Text, nullable=False),
        Column("gauge", Text, nullable=False),
        *columns,
        Column("entered_by", Text, nullable=False),
        Column("entered", BigInteger, nullable=False),
        Column("withdrawn_by", Text),
        Column("withdrawn", BigInteger),
        Index(f"{name}_of_gauge", "station", "gauge"),
    )


corrections = _make_entry_table(
    "corrections",
    Column("kind", Text, nullable=False),
    Column("start", BigInteger, nullable=False),
    Column("end", BigInteger),
    Column("shift_m", DOUBLE_PRECISION),
    Column("end_shift_m", DOUBLE_PRECISION),
    Column("reason", Text, nullable=False),
)

staff_readings = _make_entry_table(
    "staff_readings",
    Column("time", BigInteger, nullable=False),
    Column("level_m", DOUBLE_PRECISION, nullable=False),
    Column("note", Text, nullable=False),
)

# One row, with the time by which ages are judged.
retention_clock = Table("retention_clock", metadata, Column("time", BigInteger, nullable=False))


def make_insert(dialect: str, table: Table) -> sqlite.Insert | postgresql.Insert:
    """Return an INSERT that can take ON CONFLICT, which SQLAlchemy offers only by dialect."""
    return sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)


def upsert(connection: Connection, table: Table, rows: Sequence[Mapping[str, object]]) -> None:
    """Insert rows, replacing those that have the same primary key."""
    if rows:
        connection.execute(_make_upsert(connection.dialect.name, table), rows)


@cache
def _make_upsert(dialect: str, table: Table) -> Insert:
    insert = make_insert(dialect, table)
    values = {one.name: insert.excluded[one.name] for one in table.columns if not one.primary_key}
    return insert.on_conflict_do_update(index_elements=table.primary_key, set_=values)
