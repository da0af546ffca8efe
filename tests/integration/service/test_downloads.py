"""What a download holds is freed when its caller hangs up."""

import asyncio
from contextlib import suppress

import pytest
from starlette.requests import ClientDisconnect

from polytomo.result.exports.zips import zipped
from polytomo_api.answers import zip_download


@pytest.mark.parametrize("asgi_version", ["2.3", "2.4"])
def test_an_aborted_download_is_closed_at_once(asgi_version):
    """A server tells of the hang-up by a message before ASGI 2.4, and since then by an error."""
    events = []

    def slices():
        try:
            events.append("opened")
            while True:
                yield bytes(2**17)
        finally:
            events.append("closed")

    async def download(response):
        gone = asyncio.Event()

        async def receive():
            await gone.wait()
            return {"type": "http.disconnect"}

        async def send(message):
            if events:
                gone.set()
                if asgi_version == "2.4":
                    raise OSError

        with suppress(ClientDisconnect):
            await response({"type": "http", "asgi": {"spec_version": asgi_version}}, receive, send)

    response = zip_download(zipped([("volume.nii", slices())]), "export")
    asyncio.run(download(response))
    assert events == ["opened", "closed"]
