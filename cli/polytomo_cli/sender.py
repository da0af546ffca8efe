"""Sends scans to a service with one protocol."""

from collections.abc import Callable
from pathlib import Path

from polytomo.client import Client
from polytomo.client.documents import Job
from polytomo.errors import InputError, unknown
from polytomo.methods.registry import METHODS, parse_params
from polytomo.options import JobOptions


class Sender:
    """Whatever can be refused without the scan is refused first, since a slip should not cost an hour's upload."""

    def __init__(self, client: Client, options: JobOptions, priority: int) -> None:
        options.check_remote()
        if options.method in METHODS:  # The service may have methods from packages that this host lacks.
            parse_params(options.method, options.params)
        self.client = client
        self.options = options
        self._priority = priority
        self._calibration: str | None = None

    def check(self) -> None:
        """Refuse a method or a destination that the service lacks, and see that it has the calibration."""
        methods = [method.name for method in self.client.methods().items]
        if self.options.method not in methods:
            raise InputError(unknown("method", self.options.method, methods))
        destinations = [one.name for one in self.client.destinations().items] if self.options.deliver else []
        if strays := [name for name in self.options.deliver if name not in destinations]:
            raise InputError(unknown("destination", strays[0], destinations))
        if self.options.calibration:
            self._calibration = self._calibration_id(self.options.calibration)

    def send(
        self,
        scan: str | Path,
        name: str | None = None,
        key: str | None = None,
        arrived: Callable[[], None] = lambda: None,
    ) -> Job:
        """Queue a job on one scan, after `check`. The other arguments are those of `Client.submit_scan`."""
        options = self.options.to_json() | {"calibration": self._calibration}
        return self.client.submit_scan(
            scan, name=name, priority=self._priority, idempotency_key=key, arrived=arrived, **options
        )

    def report_success(self, scan: str, job: str, result: Path | None) -> None:
        """Print that a scan's job has succeeded, with its warnings."""
        warnings = self.client.metrics(job)["warnings"]
        print(f"{scan}: job {job} succeeded" + (f", wrote {result}" if result else ""), flush=True)
        for warning in warnings:
            print(f"{scan}: warning: {warning}", flush=True)

    def _calibration_id(self, given: str) -> str:
        """Return the service's id for a calibration file. An id, as an earlier result's options hold, stands."""
        if not Path(given).exists() and any(known.id == given for known in self.client.calibrations()):
            return given
        return self.client.upload_calibration(given).id
