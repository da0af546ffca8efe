"""The routes, one file per noun."""

from typing import Annotated

from fastapi import APIRouter, Query
from sqlalchemy import ColumnElement, Table

from polytomo.fields import Text
from polytomo_api.bodies import JsonRoute
from polytomo_api.problems import DOCUMENTED
from polytomo_api.service import bearer
from polytomo_workers.ledger.search import matching

Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[str | None, Query(pattern=r"^[0-9]{1,9}$", description="The `next` of the page before")]
Search = Annotated[Text | None, Query(description="Part of the name, label or id, in any case")]
Name = Annotated[Text | None, Query(description="Default: the file's name in the header Content-Disposition")]


def filters(table: Table, search: str | None, **exact: str | None) -> list[ColumnElement[bool]]:
    """Returns the conditions for the parameters of a list that were given."""
    conditions = [table.c[name] == value for name, value in exact.items() if value is not None]
    return [*conditions, matching(table, search)] if search else conditions


def router_for(tag: str) -> APIRouter:
    return APIRouter(prefix="/v1", tags=[tag], dependencies=[bearer], responses=DOCUMENTED, route_class=JsonRoute)
