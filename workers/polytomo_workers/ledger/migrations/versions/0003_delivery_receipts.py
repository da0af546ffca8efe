"""What a destination has confirmed, so that a delivery's next attempt goes on from there."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("deliveries", sa.Column("receipts", sa.JSON(), nullable=False, server_default="{}"))
