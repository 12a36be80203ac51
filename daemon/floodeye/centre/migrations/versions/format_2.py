"""Add accounts and the audit log, staff readings and corrections, past pictures, flow and waves."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    """Create the new tables and columns. No stored row is rewritten."""
    _add_accounts()
    _add_pictures()
    _add_corrections()
    _add_flow()
    _add_waves()


def _add_waves() -> None:
    op.create_table(
        "waves",
        sa.Column("station", sa.Text, primary_key=True),
        sa.Column("rig", sa.Text, primary_key=True),
        sa.Column("time", sa.BigInteger, primary_key=True),
        sa.Column("seq", sa.BigInteger, primary_key=True),
        sa.Column("series", sa.Text, primary_key=True),
        sa.Column("quality", sa.Text, nullable=False),
        sa.Column("significant_height_m", sa.DOUBLE_PRECISION),
        sa.Column("body", sa.Text, nullable=False),
    )


def _add_flow() -> None:
    """Add columns with no default, which takes both databases no time, however long the record."""
    for name in ("velocity_m_s", "discharge_m3_s", "discharge_sigma_m3_s"):
        op.add_column("readings", sa.Column(name, sa.DOUBLE_PRECISION))
    op.add_column("readings", sa.Column("discharge_source", sa.Text))
    op.add_column("readings", sa.Column("measured_share", sa.DOUBLE_PRECISION))
    op.add_column("readings", sa.Column("flow_reasons", sa.Text))


def _add_accounts() -> None:
    op.create_table(
        "accounts",
        sa.Column("folded_name", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("password_hash", sa.Text, nullable=False),
        sa.Column("stamp", sa.Text, nullable=False),
        sa.Column("enabled", sa.Boolean, nullable=False),
        sa.Column("created", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "api_tokens",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("account", sa.Text, nullable=False),
        sa.Column("label", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("created", sa.BigInteger, nullable=False),
        sa.Column("expires", sa.BigInteger),
        sa.Column("used", sa.BigInteger),
    )
    number = sa.BigInteger().with_variant(sa.Integer, "sqlite")
    op.create_table(
        "audit",
        sa.Column("number", number, sa.Identity(always=True), primary_key=True),
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("person", sa.Text, nullable=False),
        sa.Column("folded_person", sa.Text, nullable=False),
        sa.Column("via", sa.Text, nullable=False),
        sa.Column("address", sa.Text, nullable=False),
        sa.Column("station", sa.Text, nullable=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("outcome", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
    )
    op.create_index("audit_by_time", "audit", ["time", "number"])
    op.create_index("audit_of_person", "audit", ["folded_person", "time", "number"])
    op.create_index("audit_of_station", "audit", ["station", "time", "number"])


def _add_pictures() -> None:
    op.create_table(
        "pictures",
        sa.Column("station", sa.Text, primary_key=True),
        sa.Column("time", sa.BigInteger, primary_key=True),
        sa.Column("camera", sa.Text, primary_key=True),
        sa.Column("received", sa.BigInteger, nullable=False),
        sa.Column("event_id", sa.Text),
        sa.Column("gauges", sa.Text, nullable=False),
        sa.Column("jpeg", sa.LargeBinary, nullable=False),
    )
    op.create_index("pictures_by_arrival", "pictures", ["received"])


def _add_corrections() -> None:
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
