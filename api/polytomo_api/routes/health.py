"""For supervisors and Prometheus. These need no token, and tell nothing about any owner."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException

from polytomo_api.problems import DOCUMENTED
from polytomo_api.readiness import BEARABLE
from polytomo_api.service import TheService

router = APIRouter(tags=["health"], responses=DOCUMENTED)


@router.get("/healthz")
@router.head("/healthz", include_in_schema=False)
async def liveness() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz")
@router.head("/readyz", include_in_schema=False)
def readiness(service: TheService) -> dict[str, str | list[str]]:
    """Fails unless the database and the store answer. A lost broker or a full disk is only named in `warnings`."""
    faults = service.readiness.faults()
    if any(fault not in BEARABLE for fault in faults):
        raise HTTPException(503, f"Not ready: {'; '.join(faults)}.")
    return {"status": "ready", "warnings": faults} if faults else {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def prometheus(service: TheService) -> Response:
    return Response(generate_latest(service.registry), media_type=CONTENT_TYPE_LATEST)
