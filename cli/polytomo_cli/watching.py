"""Watches a folder into which a console writes, and submits each finished scan once.

The journal says what was done. A job's idempotency key follows from its scan, so the service is asked about a job that
was made just before the watcher was killed.
"""

import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn
from urllib.parse import quote, unquote

from polytomo.client import Refused, ServiceError
from polytomo.client.documents import JobSummary, name_of
from polytomo.errors import InputError
from polytomo.result import open_result
from polytomo.scan import open_scan
from polytomo.scan.folder import is_litter
from polytomo_cli.journal import Journal, Submission, default_journal, open_journal
from polytomo_cli.sender import Sender
from polytomo_cli.user_files import short_name

_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".temp")  # endings that a copy has until it is whole
_POLL_SECONDS = 0.5
_LOOKING_SHARE = 0.2  # of the time, at most, is spent on listing a folder of many scans
_FIRST_PAUSE_SECONDS = 2
_LONGEST_PAUSE_SECONDS = 300
_SCANS_FAULT = 422  # any other refusal is of the token, the queue or the disk, and passes


@dataclass
class _Setback:
    """A fault that was not the scan's, and when to try again."""

    message: str
    pause: float
    until: float


def watch_folder(
    sender: Sender, folder: Path, out: Path | None, quiet_seconds: float, journal: Path | None, follow: bool
) -> NoReturn:
    """Watch until the process is stopped. With `follow`, report each job's end and download its result into `out`."""
    folder = folder.resolve()
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder} to watch.")
    if (folder / "zarr.json").exists() or (folder / ".zgroup").exists():
        raise InputError(f"{folder} is itself a Zarr group. Watch the folder that the scans are written into.")
    if out and out.resolve().is_relative_to(folder):
        raise InputError("--out must lie outside the watched folder, or the results would be taken for scans.")
    with open_journal(journal or default_journal(folder, sender.client.url)) as opened:
        _await_service(sender)
        print(f"watching {folder}", flush=True)
        watcher = Watcher(sender, folder, out, quiet_seconds, opened)
        while True:
            started = time.monotonic()
            finished = watcher.finished_scans()
            looking = time.monotonic() - started
            for scan, stamp in finished.items():
                watcher.submit(scan, stamp)
            if follow:
                watcher.follow_jobs()
            time.sleep(max(_POLL_SECONDS, looking / _LOOKING_SHARE))


class Watcher:
    def __init__(self, sender: Sender, folder: Path, out: Path | None, quiet_seconds: float, journal: Journal) -> None:
        self._sender = sender
        self._client = sender.client
        self._folder = folder
        self._out = out
        self._quiet_seconds = quiet_seconds
        self._journal = journal
        self._protocol = _digest(sender.options.model_dump_json(exclude_defaults=True))
        self._unchanged_since: dict[tuple[Path, str], float] = {}
        self._setbacks: dict[str, _Setback] = {}

    def finished_scans(self) -> dict[Path, str]:
        """Return the scans that are new and have been unchanged for long enough, each with its files' stamp.

        The time is that of this watcher's own looks, since a copy may keep old dates and a console's clock may be off.
        """
        before = self._unchanged_since
        self._unchanged_since = {}
        finished = {}
        with self._outlasting("folder", str(self._folder)):
            for scan in filter(_may_be_scan, sorted(self._folder.iterdir())):
                started = time.monotonic()
                if (stamp := _stamp(scan)) and not self._is_settled(scan, stamp):
                    since = self._unchanged_since[scan, stamp] = before.get((scan, stamp), time.monotonic())
                    if started - since >= self._quiet_seconds:
                        finished[scan] = stamp
        return finished

    def submit(self, scan: Path, stamp: str) -> None:
        """Submit a scan unless it has a job already, and record that or its refusal."""
        if not self._is_due(stamp):
            return
        name = _shown(_entry(scan))
        with self._outlasting(stamp, name):
            self._sender.check()
            try:
                print(f"{name}: {self._find_or_send(scan, stamp)}", flush=True)
                self._journal.submitted[_entry(scan)] = stamp
            except InputError as error:
                if _stamp(scan) != stamp:
                    return
                if isinstance(error, Refused) and error.status != _SCANS_FAULT:
                    raise
                print(f"{name}: refused: {error}", file=sys.stderr)
                self._journal.refused[_entry(scan)] = stamp + self._protocol
            self._journal.save()

    def follow_jobs(self) -> None:
        """Report each job that has ended, and download its result."""
        for submission in self._journal.submissions:
            if not submission.ended and self._is_due(submission.job):
                with self._outlasting(submission.job, _shown(submission.scan)):
                    if self._report_end(submission):
                        submission.ended = True
                        self._journal.save()

    def _is_settled(self, scan: Path, stamp: str) -> bool:
        """Tell whether these very files were submitted, or were refused with this protocol."""
        name = _entry(scan)
        return self._journal.submitted.get(name) == stamp or self._journal.refused.get(name) == stamp + self._protocol

    def _find_or_send(self, scan: Path, stamp: str) -> str:
        """See that a scan has a job, and return what to report. A scan that was touched or renamed keeps its job."""

        def require_unchanged() -> None:
            if _stamp(scan) != stamp:
                raise InputError("It changed while it was read.")

        require_unchanged()
        with open_scan(scan) as opened:
            checksum = opened.checksum()
        name = _entry(scan)
        present = {_entry(other) for other in self._folder.iterdir()} - {name}
        for earlier in self._journal.submissions:
            if earlier.checksum == checksum and earlier.scan not in present:
                earlier.scan = name
                return f"is the scan of job {earlier.job}"
        key = f"watch-{_digest(f'{scan} {checksum}')}"
        try:
            job = self._job_of(key) or self._sender.send(scan, key=key, arrived=require_unchanged)
        except Refused:
            if not (late := self._job_of(key)):  # a killed watcher's last request may have been granted only now
                raise
            job = late
        replaced = [f", since it changed after job {one.job}" for one in self._journal.submissions if one.scan == name]
        self._journal.submissions.append(Submission(scan=name, checksum=checksum, job=job.id))
        return f"job {job.id}{''.join(replaced[-1:])}"

    def _job_of(self, key: str) -> JobSummary | None:
        return next(self._client.jobs(idempotency_key=key), None)

    def _report_end(self, submission: Submission) -> bool:
        """Report a job if it has ended, and return whether it has."""
        name = _shown(submission.scan)
        try:
            job = self._client.job(submission.job)
        except Refused as error:
            if error.status != 404:
                raise
            print(f"{name}: failed: Job {submission.job} was deleted.", file=sys.stderr)
            return True
        if job.state == "succeeded":
            self._sender.report_success(name, job.id, self._out and self._download(job.id, self._out, name))
        elif job.ended:
            print(f"{name}: failed: {job.failure}", file=sys.stderr)
        return job.ended

    def _download(self, job: str, out: Path, name: str) -> Path:
        """Download a result, unless it is there. Where another has its name, the job's id is added."""
        metrics = self._client.metrics(job)
        target = out / f"{short_name(name)}.zarr"
        if target.exists() and not _has_metrics(target, metrics):
            target = out / f"{short_name(name)}-{job}.zarr"
        if not _has_metrics(target, metrics):
            self._client.download(job, target)
        return target

    def _is_due(self, work: str) -> bool:
        return work not in self._setbacks or time.monotonic() >= self._setbacks[work].until

    @contextmanager
    def _outlasting(self, work: str, name: str) -> Iterator[None]:
        """Report a fault once, and have the work tried again after a pause that doubles. Other work goes on."""
        try:
            yield
        except Exception as error:
            last = self._setbacks.get(work)
            pause = min(2 * last.pause, _LONGEST_PAUSE_SECONDS) if last else _FIRST_PAUSE_SECONDS
            self._setbacks[work] = _Setback(str(error), pause, time.monotonic() + pause)
            if last is None or last.message != str(error):
                print(f"{name}: will be tried again: {error}", file=sys.stderr)
        else:
            self._setbacks.pop(work, None)


def _await_service(sender: Sender) -> None:
    """Wait until the service answers, since the watcher may start before it. A faulty protocol is refused."""
    said = None
    while True:
        try:
            return sender.check()
        except ServiceError as error:
            if said != str(error):
                print(f"waiting for the service: {error}", file=sys.stderr)
            said = str(error)
            time.sleep(_POLL_SECONDS)


def _may_be_scan(path: Path) -> bool:
    name = path.name.lower()
    if name.startswith(".") or name.endswith(_UNFINISHED) or is_litter(path.name):
        return False
    return name.endswith(".zip") or os.path.isdir(path)  # noqa: PTH112 (a link to a forbidden place must not raise)


def _stamp(scan: Path) -> str | None:
    """Return a digest of the names, sizes and times of a scan's files. There is none if it has no files."""
    unlisted: list[OSError] = []  # a zip is among them, as is a folder that may not be read
    inside = [Path(folder, name) for folder, _, names in os.walk(scan, onerror=unlisted.append) for name in names]
    lines = []
    for path in sorted([*inside, *(Path(error.filename) for error in unlisted)]):
        try:
            status = path.stat()
            lines.append(f"{path} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}")
        except OSError as error:  # the scan's check will name it, unless it changes
            lines.append(f"{path} {error.errno}")
    return _digest("\n".join(lines)) if lines else None


def _has_metrics(path: Path, metrics: dict[str, object]) -> bool:
    """Tell whether a job's result lies at `path`. No two jobs have the same metrics, which hold their times."""
    try:
        return open_result(path).metrics == metrics
    except InputError:
        return False


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()


def _entry(scan: Path) -> str:
    return quote(os.fsencode(scan.name))


def _shown(entry: str) -> str:
    return name_of(unquote(entry)) or entry
