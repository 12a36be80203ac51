"""Add the tables of staff readings and corrections."""

revision = "3"
down_revision = "2"


def upgrade() -> None:
    """Create the tables."""
