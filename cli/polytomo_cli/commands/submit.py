"""`polytomo submit`"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from polytomo.errors import InputError
from polytomo.options import JobOptions
from polytomo_cli.display import print_metrics, progress_bar
from polytomo_cli.job_flags import with_job_flags


def register(app: Typer) -> None:
    @app.command()
    @with_job_flags
    def submit(
        scan: Annotated[
            str, Argument(help="A folder or zip to upload; or s3://… or file://…, which the service reads.")
        ],
        url: Annotated[str, Option("--url", metavar="URL", envvar="POLYTOMO_URL", help="The service.")],
        options: JobOptions,
        out: Annotated[Path | None, Option("--out", metavar="OUT", help="Download the result to this folder.")] = None,
        overwrite: Annotated[bool, Option("--overwrite", help="Replace OUT.")] = False,
        token: Annotated[str | None, Option(metavar="SECRET", help="Default: POLYTOMO_TOKEN.")] = None,
        priority: Annotated[int, Option(metavar="0-9", min=0, max=9, help="Higher goes first.")] = 5,
        wait: Annotated[bool, Option(help="Follow the job to its end, or only print its id.")] = True,
    ) -> None:
        """Send a scan to a service, and follow its job."""
        from polytomo.client import Client

        _check_before_upload(options, out, overwrite, wait)
        with progress_bar() as show, Client(url, token, show=show) as client:
            dataset = client.register(scan) if "://" in scan else client.upload(scan)
            try:
                job = client.submit(dataset.id, priority=priority, **options.to_json())
            except InputError:
                client.delete_dataset(dataset.id)
                raise
            if wait:
                print(f"job {job.id} on dataset {dataset.id}", file=sys.stderr)
                client.wait(job.id)
                metrics = client.metrics(job.id)
            if out:
                client.download(job.id, out, overwrite)
        if wait:
            print_metrics(metrics)
        else:
            print(job.id)


def _check_before_upload(options: JobOptions, out: Path | None, overwrite: bool, wait: bool) -> None:
    """A slip of the hand should not cost an hour's upload."""
    from polytomo.methods.registry import parse_params
    from polytomo.publish import check_target

    if out and not wait:
        raise InputError("--out needs the result, so it cannot go with --no-wait.")
    if out:
        check_target(out, overwrite)
    options.check_remote()
    parse_params(options.method, options.params)
