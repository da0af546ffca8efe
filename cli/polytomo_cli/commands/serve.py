"""`polytomo serve`"""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer


def register(app: Typer) -> None:
    @app.command()
    def serve(
        data: Annotated[Path, Option(metavar="DIR", help="Where the service keeps what no variable puts elsewhere.")],
        host: Annotated[str, Option(metavar="H", help="Beyond loopback, POLYTOMO_TOKENS must be set.")] = "127.0.0.1",
        port: Annotated[int, Option(metavar="P", min=0, max=65535)] = 8000,
        workers: Annotated[int, Option(metavar="N", min=0, max=1024, help="They share this host.")] = 1,
    ) -> None:
        """Run the API, the dashboard and workers."""
        from polytomo_api import server
        from polytomo_workers.settings import Settings

        settings = Settings.load(data)
        server.serve(settings, server.listen(settings, host, port), workers)
