"""`polytomo reconstruct`"""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from polytomo.monitor import Callback
from polytomo.options import JobOptions
from polytomo.runtime import limit_threads
from polytomo_cli.display import print_metrics, progress_bar
from polytomo_cli.job_flags import with_job_flags


def register(app: typer.Typer) -> None:
    app.command()(reconstruct)


@with_job_flags
def reconstruct(
    scan: Annotated[Path, Argument(help="A Zarr scan: a folder or a zip.")],
    out: Annotated[Path, Argument(help="The folder to write the result to.")],
    options: JobOptions,
    memory_mb: Annotated[int | None, Option(metavar="N", help="A bound on the process's peak memory.")] = None,
    device: Annotated[str | None, Option(metavar="D", help="cpu or cuda:N. Default: a GPU if there is one.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a result that exists.")] = False,
) -> None:
    """Reconstruct a scan in this process."""
    limit_threads()
    from polytomo.pipeline.local import run

    with progress_bar() as show:
        result = run(scan, options, out, overwrite, memory_mb, device, Callback(show))
    print_metrics(result.metrics)
    print(f"wrote {out}")
