"""Alembic runs this on the connection that `Database.migrate` hands it, which already holds the write lock."""

from alembic import context

context.configure(connection=context.config.attributes["connection"])
context.run_migrations()
