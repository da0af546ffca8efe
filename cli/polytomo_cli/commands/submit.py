"""`polytomo submit`"""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option, Typer

from polytomo.errors import InputError
from polytomo.options import JobOptions
from polytomo_cli.display import print_metrics, progress_bar
from polytomo_cli.job_flags import with_job_flags
from polytomo_cli.user_files import short_names

if TYPE_CHECKING:
    from polytomo_cli.sender import Sender

_REFUSED = 2
_FAILED = 1


def register(app: Typer) -> None:
    @app.command()
    @with_job_flags
    def submit(
        context: Context,
        url: Annotated[str, Option("--url", metavar="URL", envvar="POLYTOMO_URL", help="The service.")],
        options: JobOptions,
        scans: Annotated[
            list[str] | None,
            Argument(metavar="SCAN...", help="Folders or zips; or s3://… or file://…, which the service reads itself."),
        ] = None,
        out: Annotated[
            Path | None,
            Option("--out", metavar="OUT", help="Download the result to this folder; for several scans, into it."),
        ] = None,
        overwrite: Annotated[bool, Option("--overwrite", help="Replace results that exist.")] = False,
        token: Annotated[str | None, Option(metavar="SECRET", help="Default: POLYTOMO_TOKEN.")] = None,
        name: Annotated[str | None, Option(metavar="TEXT", help="The dataset's name. Default: the file's.")] = None,
        priority: Annotated[int, Option(metavar="0-9", min=0, max=9, help="Higher goes first.")] = 5,
        wait: Annotated[bool, Option(help="Follow the jobs to their end, or only print their ids.")] = True,
        watch: Annotated[
            Path | None, Option(metavar="FOLDER", help="Submit each scan that appears there, once, until stopped.")
        ] = None,
        quiet_seconds: Annotated[
            float, Option(metavar="S", min=0, help="How long a watched scan must be unchanged.")
        ] = 10,
        journal: Annotated[
            Path | None, Option(metavar="FILE", help="The watcher's record. Default: in ~/.local/state/polytomo.")
        ] = None,
    ) -> None:
        """Send scans to a service, and follow their jobs."""
        from polytomo.client import Client
        from polytomo_cli.sender import Sender

        if bool(scans) == bool(watch):
            raise InputError("Give either scans or --watch FOLDER.")
        if out and not wait:
            raise InputError("--out needs the result, so it cannot go with --no-wait.")
        if watch and overwrite:
            raise InputError("--watch never replaces a result, so it cannot go with --overwrite.")
        if not scans or len(scans) > 1:
            _check_for_many(options, name, context.params["label"], out)
        if watch:
            from polytomo_cli.watching import watch_folder

            with Client(url, token) as client:
                watch_folder(Sender(client, options, priority), watch, out, quiet_seconds, journal, follow=wait)
        elif scans and len(scans) > 1:
            with progress_bar() as show, Client(url, token, show=show) as client:
                status = _submit_many(Sender(client, options, priority), scans, out, overwrite, wait)
            raise Exit(status)
        elif scans:
            with progress_bar() as show, Client(url, token, show=show) as client:
                job = _submit_one(Sender(client, options, priority), scans[0], name, out, overwrite, wait)
                metrics = client.metrics(job) if wait else None
            if metrics:
                print_metrics(metrics)
            else:
                print(job)


def _check_for_many(options: JobOptions, name: str | None, label_flag: str | None, out: Path | None) -> None:
    """Refuse what would give several scans the name of one."""
    if name:
        raise InputError("--name is for one scan. Several scans are named after their files.")
    if options.label and label_flag is None and not (options.earlier and options.earlier.scan_checksum):
        raise InputError(
            "The protocol has a label, which belongs to one scan. Take it out, or give --label if it suits every scan."
        )
    if out and (out.is_file() or (out / "zarr.json").exists()):
        raise InputError(f"For several scans --out is a folder for their results, and {out} is not one.")


def _submit_one(sender: "Sender", scan: str, name: str | None, out: Path | None, overwrite: bool, wait: bool) -> str:
    from polytomo.publish import check_target

    if out:
        check_target(out, overwrite)
    sender.check()
    job = sender.send(scan, name)
    if wait:
        print(f"job {job.id} on dataset {job.dataset}", file=sys.stderr)
        sender.client.wait(job.id)
    if out:
        sender.client.download(job.id, out, overwrite)
    return job.id


def _submit_many(sender: "Sender", scans: Sequence[str], out: Path | None, overwrite: bool, wait: bool) -> int:
    """Queue all scans, then follow their jobs, and return the exit status. A scan that fails holds up no other."""
    from polytomo.publish import check_target

    names = short_names([Path(scan) for scan in scans]) if out else scans
    faults: list[Exception] = []
    queued = []
    sender.check()
    for scan, name in zip(scans, names, strict=True):
        with _reported(scan, faults):
            if target := out and out / f"{name}.zarr":
                check_target(target, overwrite)
            job = sender.send(scan)
            queued.append((scan, job.id, target))
            print(f"{scan}: job {job.id}", file=sys.stderr)
            if not wait:
                print(job.id, flush=True)
    for scan, id, target in queued if wait else ():
        with _reported(scan, faults):
            sender.client.wait(id)
            if target:
                sender.client.download(id, target, overwrite)
            sender.report_success(scan, id, target)
    if not faults:
        return 0
    print(f"polytomo: {len(faults)} of {len(scans)} scans were refused or failed.", file=sys.stderr)
    return _REFUSED if any(isinstance(fault, InputError) for fault in faults) else _FAILED


@contextmanager
def _reported(scan: str, faults: list[Exception]) -> Iterator[None]:
    """Report one scan's fault, and go on. A service that is out of reach ends the command, since no scan would pass."""
    from polytomo.client.link import Unreachable

    try:
        yield
    except Unreachable:
        raise
    except (InputError, OSError) as error:
        faults.append(error)
        print(f"{scan}: {'refused' if isinstance(error, InputError) else 'failed'}: {error}", file=sys.stderr)
