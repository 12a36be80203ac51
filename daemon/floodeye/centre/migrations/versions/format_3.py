"""Add the tables of staff readings and corrections, and the clock by which the record ages."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    """Create the tables."""
    _create_entry_table(
        "corrections",
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("end", sa.BigInteger),
        sa.Column("shift_m", sa.DOUBLE_PRECISION),
        sa.Column("end_shift_m", sa.DOUBLE_PRECISION),
        sa.Column("reason", sa.Text, nullable=False),
    )
    _create_entry_table(
        "staff_readings",
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("level_m", sa.DOUBLE_PRECISION, nullable=False),
        sa.Column("note", sa.Text, nullable=False),
    )
    op.create_table("retention_clock", sa.Column("time", sa.BigInteger, nullable=False))


def _create_entry_table(name: str, *columns: sa.Column[Any]) -> None:
    serial = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.create_table(
        name,
        sa.Column("id", serial, sa.Identity(always=True), primary_key=True),
        sa.Column("station", sa.Text, nullable=False),
        sa.Column("gauge", sa.Text, nullable=False),
        *columns,
        sa.Column("entered_by", sa.Text, nullable=False),
        sa.Column("entered", sa.BigInteger, nullable=False),
        sa.Column("withdrawn_by", sa.Text),
        sa.Column("withdrawn", sa.BigInteger),
    )
    op.create_index(f"{name}_of_gauge", name, ["station", "gauge"])
