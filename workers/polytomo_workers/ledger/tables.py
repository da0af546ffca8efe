"""The ledger's tables as the last migration leaves them. Times are seconds since 1970 on the database's clock."""

import secrets

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
)

ACTIVE = ("queued", "running")
UNPINNED = "any"  # A job's `kind` until it is prepared. Not NULL, which workers of the first version would take.


def new_id() -> str:
    return secrets.token_hex(12)


metadata = MetaData()

pool = Table(
    "pool",
    metadata,
    Column("id", Text, primary_key=True),
    Column("swept", Double, nullable=False),
    Column("deaths", BigInteger, nullable=False),
)

owners = Table(
    "owners",
    metadata,
    Column("name", Text, primary_key=True),
    Column("last_turn", Double, nullable=False),
)

datasets = Table(
    "datasets",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("owner", Text, nullable=False),
    Column("name", Text),
    Column("search_text", Text, nullable=False),
    Column("state", Text, nullable=False),  # uploading, checking, ready or invalid
    Column("error", Text),
    Column("created", Double, nullable=False),
    Column("used", Double, nullable=False),
    Column("size", BigInteger, nullable=False),
    Column("zip_sha256", Text),
    Column("received", BigInteger, nullable=False, default=0),
    Column("parts", JSON, nullable=False, default=[]),  # [key, size] of each part of the zip, in order
    Column("attempts", Integer, nullable=False, default=0),
    Column("lease_until", Double, nullable=False, default=0),
    Column("uri", Text),
    Column("location", Text),  # Where an uploaded scan lies in the store
    Column("stamp", Text),  # Of the scan's files when they were checked
    Column("checksum", Text),
    Column("summary", JSON, nullable=False, default={}),
    Index("datasets_by_owner", "owner", "number"),
    Index("datasets_by_state", "state"),
    sqlite_autoincrement=True,
)

calibrations = Table(
    "calibrations",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("owner", Text, nullable=False),
    Column("name", Text),
    Column("search_text", Text, nullable=False),
    Column("state", Text, nullable=False),  # fitting, ready or invalid
    Column("error", Text),
    Column("created", Double, nullable=False),
    Column("dataset", Text),  # What it was fitted from, unless it was uploaded
    Column("location", Text),
    Column("size", BigInteger),
    Column("checksum", Text),
    Column("summary", JSON),
    Index("calibrations_by_owner", "owner", "number"),
    sqlite_autoincrement=True,
)

jobs = Table(
    "jobs",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("owner", Text, nullable=False),
    Column("dataset", Text, nullable=False),
    Column("dataset_name", Text),
    Column("is_fit", Boolean, nullable=False, default=False),  # It fits the calibration with this id, and is not listed
    Column("options", JSON, nullable=False),
    Column("method", Text, nullable=False),
    Column("label", Text),
    Column("search_text", Text, nullable=False, default=""),
    Column("calibration", Text),
    Column("work", Double, nullable=False, default=0),  # The summed cost of its pieces
    Column("priority", Integer, nullable=False),
    Column("idempotency_key", Text),
    Column("request_digest", Text),
    Column("state", Text, nullable=False),
    Column("error", Text),
    Column("created", Double, nullable=False),
    Column("started", Double),
    Column("finished", Double),
    Column("kind", Text),  # The version that it is pinned to
    Column("backend", Text),  # The one that it asked for, or that it is pinned to
    Column("retries", Integer, nullable=False, default=0),
    Column("repairs", Integer, nullable=False, default=0),  # How often damaged output had to be computed again
    Column("preview", Text),
    Column("result", Text),
    Column("checksum", Text),
    Column("untidy", Integer, nullable=False, default=0),  # Counts the reasons to look for files that no longer count
    # What follows is derived from the tasks at each change, so that a page of the list reads no task.
    Column("revision", Integer, nullable=False, default=0),
    Column("progress", Double, nullable=False, default=0),
    Column("stage", Text, nullable=False, default="queued"),
    Column("eta_seconds", Double),
    Column("run_seconds", Double, nullable=False, default=0),  # With a task on a worker, up to `running_since`
    Column("running_since", Double),
    Column("needs_mb", Integer),  # The most that a waiting task needs on the CPU; NULL if none waits
    Column("needs_host_mb", Integer, nullable=False, default=0),  # The same on a GPU's host
    Column("device_memory_mb", Integer, nullable=False, default=0),  # The same on the GPU
    Index("jobs_by_key", "owner", "idempotency_key", unique=True),
    Index("jobs_by_owner", "owner", "number"),
    Index("jobs_by_owner_state", "owner", "state", "number"),
    Index("jobs_by_state", "state", "number"),
    Index("jobs_by_dataset", "dataset", "number"),
    Index("jobs_by_label", "label", "number"),
    Index("jobs_untidy", "untidy"),
    sqlite_autoincrement=True,
)

tasks = Table(
    "tasks",
    metadata,
    Column("job", Text, ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True),
    Column("name", Text, primary_key=True),
    Column("position", Integer, nullable=False),  # A piece's index in the plan; prepare is before and stitch after
    Column("state", Text, nullable=False, default="queued"),
    Column("blocked", Boolean, nullable=False, default=False),
    Column("weight", Double, nullable=False),
    Column("memory_mb", Integer, nullable=False, default=0),
    Column("host_memory_mb", Integer, nullable=False, default=0),
    Column("device_memory_mb", Integer, nullable=False, default=0),
    Column("keep", JSON),
    Column("worker", Text),
    Column("attempts", Integer, nullable=False, default=0),
    Column("deaths", Integer, nullable=False, default=0),  # In a row, with no checkpoint between
    Column("lapsed_attempt", Integer),
    Column("renewed", Double),
    Column("lease_until", Double),
    Column("excused", Boolean, nullable=False, default=False),
    Column("progress", Double, nullable=False, default=0),
    Column("stage", Text),
    Column("seconds", Double, nullable=False, default=0),
    Column("checkpoint_attempt", Integer),
    Index("tasks_by_state", "state", "blocked"),
)

deliveries = Table(
    "deliveries",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("job", Text, ForeignKey("jobs.id", ondelete="CASCADE"), nullable=False),
    Column("name", Text, nullable=False),  # The destination's. Its URL is never stored.
    Column("needs_result", Boolean, nullable=False),
    Column("state", Text, nullable=False, default="waiting"),
    Column("error", Text),
    Column("attempts", Integer, nullable=False, default=0),
    Column("failures", Integer, nullable=False, default=0),  # Since it was last asked for
    Column("since", Double),  # When it was last asked for
    Column("due", Double),
    Column("receipts", JSON, nullable=False, server_default="{}"),  # How many images of each series are confirmed
    Index("deliveries_by_job", "job", "name", unique=True),
    Index("deliveries_by_state", "state", "name", "due"),
    sqlite_autoincrement=True,
)

workers = Table(
    "workers",
    metadata,
    Column("id", Text, primary_key=True),
    Column("host", Text, nullable=False),
    Column("pid", Integer, nullable=False),
    Column("version", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("device", Text, nullable=False),
    Column("device_name", Text, nullable=False),
    Column("memory_mb", Integer, nullable=False),
    Column("device_memory_mb", Integer),
    Column("threads", Integer, nullable=False),
    Column("backends", JSON, nullable=False),
    Column("methods", JSON, nullable=False),
    Column("bfloat16", Boolean, nullable=False),
    Column("speed", Double, nullable=False),
    Column("draining", Boolean, nullable=False),
    Column("started", Double, nullable=False),
    Column("last_heard", Double, nullable=False),
    Column("live_until", Double, nullable=False),
    Column("departure", Text),  # stopped or silent
)
