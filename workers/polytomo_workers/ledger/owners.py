"""Who may see a row, and pages of the rows that they may."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import ColumnElement, Select, Table, select

from polytomo_workers.ledger import tables
from polytomo_workers.ledger.database import Row, Transaction
from polytomo_workers.refusals import NotFound


@dataclass(frozen=True)
class Caller:
    name: str
    admin: bool = False

    def sees(self, owner: str) -> bool:
        return self.admin or owner == self.name


def find(tx: Transaction, table: Table, id: str, caller: Caller) -> Row:
    """Returns the row with this id. Another owner's is not found, so that nobody learns which ids exist."""
    row = tx.row(_public(table).where(table.c.id == id)) if id.isascii() and id.isalnum() else None
    if row is None or not caller.sees(row.owner):
        raise NotFound(f"There is no {table.name.removesuffix('s')} {id[:64]!r}.")
    return row


def page(
    tx: Transaction, table: Table, caller: Caller, limit: int, cursor: str | None, *filters: ColumnElement[bool]
) -> tuple[Sequence[Row], str | None]:
    """Returns the newest rows with a number below the cursor, and the next page's cursor."""
    query = _public(table).where(*filters).order_by(table.c.number.desc()).limit(limit + 1)
    if not caller.admin:
        query = query.where(table.c.owner == caller.name)
    if cursor is not None:
        query = query.where(table.c.number < int(cursor))
    rows = tx.rows(query)
    return rows[:limit], str(rows[limit - 1].number) if len(rows) > limit else None


def _public(table: Table) -> Select:
    """Selects all rows but the jobs that fit calibrations, which are seen as calibrations only."""
    return select(table).where(~table.c.is_fit) if table is tables.jobs else select(table)
