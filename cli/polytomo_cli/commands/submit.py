"""`polytomo submit`"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from polytomo.errors import InputError, unknown
from polytomo.options import JobOptions
from polytomo_cli.display import print_metrics, progress_bar
from polytomo_cli.job_flags import with_job_flags

if TYPE_CHECKING:
    from polytomo.client import Client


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
        name: Annotated[str | None, Option(metavar="TEXT", help="The dataset's name. Default: the file's.")] = None,
        priority: Annotated[int, Option(metavar="0-9", min=0, max=9, help="Higher goes first.")] = 5,
        wait: Annotated[bool, Option(help="Follow the job to its end, or only print its id.")] = True,
    ) -> None:
        """Send a scan to a service, and follow its job."""
        from polytomo.client import Client

        _check_before_upload(options, out, overwrite, wait)
        with progress_bar() as show, Client(url, token, show=show) as client:
            _check_with_service(client, options)
            if options.calibration:
                options = options.model_copy(update={"calibration": _calibration_id(client, options.calibration)})
            dataset = client.register(scan, name) if "://" in scan else client.upload(scan, name)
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
    """Refuses what can be refused here, since a slip of the hand should not cost an hour's upload."""
    from polytomo.methods.registry import METHODS, parse_params
    from polytomo.publish import check_target

    if out and not wait:
        raise InputError("--out needs the result, so it cannot go with --no-wait.")
    if out:
        check_target(out, overwrite)
    options.check_remote()
    if options.method in METHODS:  # The service may have methods from packages that this host lacks.
        parse_params(options.method, options.params)


def _check_with_service(client: "Client", options: JobOptions) -> None:
    """Refuses a method or a destination that the service does not have, also before the upload."""
    methods = [method.name for method in client.methods().items]
    if options.method not in methods:
        raise InputError(unknown("method", options.method, methods))
    destinations = [destination.name for destination in client.destinations().items] if options.deliver else []
    if strays := [name for name in options.deliver if name not in destinations]:
        raise InputError(unknown("destination", strays[0], destinations))


def _calibration_id(client: "Client", given: str) -> str:
    """Returns the service's id for a calibration file. An id, as an earlier result's options hold, stands as it is."""
    if not Path(given).exists() and any(known.id == given for known in client.calibrations()):
        return given
    return client.upload_calibration(given).id
