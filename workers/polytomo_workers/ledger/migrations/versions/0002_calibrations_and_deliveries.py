"""Calibrations, deliveries, names and search, run times, and what tasks need of a GPU.

New columns have defaults in the database, so that a worker of the version before can finish its jobs beside them.
"""

import unicodedata
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    _add_columns()
    _fill_columns()
    _create_calibrations()
    _create_deliveries()


def _add_columns() -> None:
    def required(name: str, kind: Any, default: Any = "0") -> sa.Column:
        return sa.Column(name, kind, nullable=False, server_default=default)

    added = {
        "datasets": [sa.Column("name", sa.Text()), required("search_text", sa.Text(), "")],
        "jobs": [
            required("is_fit", sa.Boolean(), sa.false()),
            required("search_text", sa.Text(), ""),
            sa.Column("dataset_name", sa.Text()),
            sa.Column("calibration", sa.Text()),
            sa.Column("backend", sa.Text()),
            required("work", sa.Double()),
            required("retries", sa.Integer()),
            required("repairs", sa.Integer()),
            required("run_seconds", sa.Double()),
            sa.Column("running_since", sa.Double()),
            required("needs_host_mb", sa.Integer()),
        ],
        "tasks": [required("host_memory_mb", sa.Integer()), required("device_memory_mb", sa.Integer())],
        "workers": [
            required("backends", sa.JSON(), "[]"),
            required("methods", sa.JSON(), "[]"),
            required("bfloat16", sa.Boolean(), sa.false()),
            required("speed", sa.Double(), "1"),
            required("last_heard", sa.Double()),
            sa.Column("departure", sa.Text()),
        ],
    }
    for table, columns in added.items():
        for column in columns:
            op.add_column(table, column)


def _fill_columns() -> None:
    op.execute("UPDATE workers SET last_heard = live_until")
    op.execute("UPDATE datasets SET search_text = id")
    op.execute("UPDATE jobs SET search_text = id")
    op.execute("UPDATE jobs SET kind = 'any' WHERE kind IS NULL")
    # Pauses were not recorded, but a job cannot have run for longer than its tasks did one after another.
    op.execute("UPDATE jobs SET run_seconds = (SELECT COALESCE(SUM(seconds), 0) FROM tasks WHERE tasks.job = jobs.id)")
    op.execute("UPDATE jobs SET run_seconds = finished - started WHERE finished - started < run_seconds")
    connection = op.get_bind()
    labelled = connection.execute(sa.text("SELECT id, label FROM jobs WHERE label IS NOT NULL"))
    texts = [{"id": id, "text": f"{id}\n{unicodedata.normalize('NFKC', label).casefold()}"} for id, label in labelled]
    if texts:
        connection.execute(sa.text("UPDATE jobs SET search_text = :text WHERE id = :id"), texts)


def _create_calibrations() -> None:
    op.create_table(
        "calibrations",
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=True),
        sa.Column("search_text", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("created", sa.Double(), nullable=False),
        sa.Column("dataset", sa.Text(), nullable=True),
        sa.Column("location", sa.Text(), nullable=True),
        sa.Column("size", sa.BigInteger(), nullable=True),
        sa.Column("checksum", sa.Text(), nullable=True),
        sa.Column("summary", sa.JSON(), nullable=True),
        sa.PrimaryKeyConstraint("number"),
        sa.UniqueConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_index("calibrations_by_owner", "calibrations", ["owner", "number"])


def _create_deliveries() -> None:
    op.create_table(
        "deliveries",
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("job", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("needs_result", sa.Boolean(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("failures", sa.Integer(), nullable=False),
        sa.Column("since", sa.Double(), nullable=True),
        sa.Column("due", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(["job"], ["jobs.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("number"),
        sqlite_autoincrement=True,
    )
    op.create_index("deliveries_by_job", "deliveries", ["job", "name"], unique=True)
    op.create_index("deliveries_by_state", "deliveries", ["state", "name", "due"])
