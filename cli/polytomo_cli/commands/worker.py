"""`polytomo worker`"""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer


def register(app: Typer) -> None:
    @app.command()
    def worker(
        data: Annotated[Path, Option(metavar="DIR", help="The service's folder; with a pool's variables, any folder.")],
        memory_mb: Annotated[int | None, Option(metavar="N", min=1, max=2**26, help="Default: what is free.")] = None,
        device: Annotated[
            str | None, Option(metavar="D", help="cpu or cuda:N. Default: a GPU that no other worker has, or the CPU.")
        ] = None,
    ) -> None:
        """Run one more worker."""
        from polytomo_workers.settings import Settings
        from polytomo_workers.worker.loop import run_worker

        run_worker(Settings.load(data), memory_mb, device)
