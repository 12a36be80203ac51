"""Add the tables of accounts, tokens and the audit log."""

revision = "2"
down_revision = "1"


def upgrade() -> None:
    """Create the tables."""
