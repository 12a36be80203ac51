"""Add the tables of past pictures."""

revision = "4"
down_revision = "3"


def upgrade() -> None:
    """Create the tables."""
