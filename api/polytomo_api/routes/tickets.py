"""Links that open one download without a header."""

from fastapi import Request
from pydantic import BaseModel, Field

from polytomo.fields import Strict
from polytomo_api import tickets
from polytomo_api.routes import router_for

router = router_for("tickets")


class Download(Strict):
    path: str = Field(
        max_length=1024,
        pattern=rf"^{tickets.DOWNLOADS}(\?[!-~]*)?$",
        description="Below /v1/, with its query",
        examples=["jobs/0123abc/export.zip?format=dicom"],
    )


class Ticket(BaseModel):
    path: str = Field(description="The same path, with the ticket in its query")
    seconds: int = Field(description="How long the download may take to begin")


@router.post("/tickets", status_code=201)
async def issue_ticket(download: Download, request: Request) -> Ticket:
    """Gives a link that opens this one download, in your name, and nothing else."""
    path, _, query = download.path.partition("?")
    ticket = f"{tickets.PARAMETER}={tickets.issue(request.state.ticket_key, f'/v1/{path}', query)}"
    return Ticket(path=f"{path}?{query}&{ticket}" if query else f"{path}?{ticket}", seconds=tickets.SECONDS)
