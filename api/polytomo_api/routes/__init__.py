"""The routes, a noun a file."""

from typing import Annotated

from fastapi import APIRouter, Query

from polytomo_api.bodies import JsonRoute
from polytomo_api.problems import DOCUMENTED
from polytomo_api.service import bearer

Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[str | None, Query(pattern=r"^[0-9]{1,9}$", description="The `next` of the page before")]


def router_for(tag: str) -> APIRouter:
    return APIRouter(prefix="/v1", tags=[tag], dependencies=[bearer], responses=DOCUMENTED, route_class=JsonRoute)
