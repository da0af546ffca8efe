"""The ledger's tables as the last migration leaves them. Times are seconds since 1970 on the database's clock."""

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
    Column("stamp", Text),  # Of the files at `uri` when they were checked
    Column("checksum", Text),
    Column("summary", JSON, nullable=False, default={}),
    Index("datasets_by_owner", "owner", "number"),
    Index("datasets_by_state", "state"),
    sqlite_autoincrement=True,
)

jobs = Table(
    "jobs",
    metadata,
    Column("number", Integer, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("owner", Text, nullable=False),
    Column("dataset", Text, nullable=False),
    Column("options", JSON, nullable=False),
    Column("method", Text, nullable=False),
    Column("label", Text),
    Column("priority", Integer, nullable=False),
    Column("idempotency_key", Text),
    Column("request_digest", Text),
    Column("state", Text, nullable=False),
    Column("error", Text),
    Column("created", Double, nullable=False),
    Column("started", Double),
    Column("finished", Double),
    Column("kind", Text),  # The version and kind of device that it is pinned to
    Column("device_memory_mb", Integer, nullable=False, default=0),
    Column("preview", Text),
    Column("result", Text),
    Column("checksum", Text),
    Column("untidy", Integer, nullable=False, default=0),  # Counts the reasons to look for files that no longer count
    # What follows is derived from the tasks at each change, so that a page of the list reads no task.
    Column("revision", Integer, nullable=False, default=0),
    Column("progress", Double, nullable=False, default=0),
    Column("stage", Text, nullable=False, default="queued"),
    Column("eta_seconds", Double),
    Column("needs_mb", Integer),  # The largest task that waits for a worker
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
    Column("draining", Boolean, nullable=False),
    Column("started", Double, nullable=False),
    Column("live_until", Double, nullable=False),
)
