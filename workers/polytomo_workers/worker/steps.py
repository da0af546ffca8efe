"""One attempt at one task: the pipeline's own functions, between the store and an outcome."""

import hashlib
import time
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from polytomo.errors import InputError
from polytomo.monitor import Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.plan import plan
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.prepared import DamagedPlan, Prepared
from polytomo.pipeline.preview import preview
from polytomo.pipeline.solve import solve
from polytomo.pipeline.stitch import stitch
from polytomo.projection.out_of_memory import is_out_of_memory
from polytomo.scan import Scan, with_geometry
from polytomo_workers import sources
from polytomo_workers.ledger.attempts import (
    CALIBRATE,
    PREPARE,
    STITCH,
    Attempt,
    Calibrated,
    Died,
    Failed,
    HandedBack,
    InputsDamaged,
    Needs,
    Outcome,
    Piece,
    Planned,
    Published,
    Solved,
)
from polytomo_workers.logs import warn
from polytomo_workers.refusals import is_full_disk, is_storage_fault, storable
from polytomo_workers.storage import is_reachable
from polytomo_workers.storage.base import Damaged, Storage
from polytomo_workers.storage.manifest import Manifest
from polytomo_workers.worker.monitor import Halted
from polytomo_workers.worker.sizing import WorkerTooSmall, choose_resources

_PREVIEW_SHARE = 0.1  # Of prepare's progress


@dataclass(frozen=True)
class Step:
    attempt: Attempt
    storage: Storage
    monitor: Monitor
    device: str

    def run(self) -> Outcome:
        try:
            return self._on_verified_inputs()
        except Halted:
            return HandedBack()
        except WorkerTooSmall as shortage:
            return HandedBack(shortage.needs)
        except Exception as error:
            warn("attempt failed", error, **self.attempt.ids)
            return self._judge(error)

    @property
    def _image(self) -> str:
        return f"{self.attempt.prefix}/image"

    def _on_verified_inputs(self) -> Outcome:
        """Runs the task. If it raises, damaged inputs are the likeliest cause, so they are read in full."""
        source, task = self.attempt.source, self.attempt.task
        work = {PREPARE: self._prepare, STITCH: self._stitch, CALIBRATE: self._calibrate}.get(task)
        try:
            with closing(sources.open_source(source, self.storage)) as scan:
                # A bit can flip with no trace in a file's stamp, so a job's first and last tasks read the whole scan.
                if work:
                    sources.require_checksum(source, scan)
                else:
                    sources.require_unchanged(source, self.storage)
                outcome = (work or self._solve)(with_geometry(scan, self.attempt.options.get("geometry")))
        except sources.SourceChanged:
            raise
        except Exception as error:
            if is_full_disk(error) or is_storage_fault(error):
                raise
            sources.require_unchanged(source, self.storage, read_all=True)
            if damaged := tuple(name for name in self._inputs() if self._is_damaged(name)):
                warn("stored output is damaged", error, **self.attempt.ids, damaged=damaged)
                return InputsDamaged(damaged)
            raise
        sources.require_unchanged(source, self.storage)
        return outcome

    def _prepare(self, scan: Scan) -> Outcome:
        attempt = self.attempt
        options = JobOptions.parse(attempt.options)
        calibration = sources.load_calibration(attempt.calibration, self.storage) if attempt.calibration else None
        allot = partial(choose_resources, attempt.peers)
        resources = allot(partial(plan, scan, options, calibration=calibration))
        monitor = self.monitor.part(0, 1 - _PREVIEW_SHARE)
        prepared = prepare(scan, options, resources, monitor, self.device, calibration, allot)
        self.storage.put(f"{attempt.prefix}/prepared", prepared.to_bytes())
        pieces = tuple(
            Piece(task.name, (int(task.keep[0]), int(task.keep[1])), Needs(*map(int, task.peaks)), float(task.cost))
            for task in prepared.plan.tasks
        )
        return Planned(pieces, int(prepared.plan.stitch_memory_mb), self._preview(scan, prepared))

    def _preview(self, scan: Scan, prepared: Prepared) -> str | None:
        """Writes the preview, and returns where it lies. It is only a courtesy, so the job goes on without it."""
        self.monitor.progress(1 - _PREVIEW_SHARE, "preview")
        image = Manifest.begin(self.storage, self._image)
        try:
            preview(scan, prepared, image.zarr(writable=True))
            image.seal()
        except Exception as error:
            warn("no preview", error, **self.attempt.ids)
            self.storage.delete(self._image)
            return None
        return self._image

    def _solve(self, scan: Scan) -> Outcome:
        piece = Manifest.begin(self.storage, self._image)
        solve(scan, self._prepared(), self.attempt.position, piece.zarr(writable=True), self.monitor, self.device)
        piece.seal()
        return Solved()

    def _stitch(self, scan: Scan) -> Outcome:
        pieces = [self._piece(name) for name in self._inputs() if name != PREPARE]
        result = Manifest.begin(self.storage, self._image)
        stitch(
            scan,
            self._prepared(),
            [piece.zarr() for piece in pieces],
            result.zarr(writable=True),
            self.monitor,
            queued_seconds=self.attempt.queued_seconds,
            started=time.time() - self.attempt.run_seconds,
        )
        result.seal()
        return Published(self._image, result.checksum)

    def _calibrate(self, scan: Scan) -> Outcome:
        from polytomo.calibration.fitting import calibrate

        calibration = calibrate(scan, self.attempt.options["vials"], self.monitor)
        location, content = f"calibrations/{self.attempt.job}/fit.{self.attempt.number}", calibration.to_bytes()
        self.storage.put(location, content)
        return Calibrated(location, len(content), hashlib.sha256(content).hexdigest(), calibration.summary())

    def _inputs(self) -> list[str]:
        """Returns the names of the finished tasks whose output this one reads."""
        return [name for name in self.attempt.finished if name == PREPARE or self.attempt.task == STITCH]

    def _prepared(self) -> Prepared:
        return Prepared.from_bytes(self.storage.get(f"{self.attempt.finished[PREPARE]}/prepared") or b"")

    def _piece(self, name: str) -> Manifest:
        return Manifest.load(self.storage, f"{self.attempt.finished[name]}/image")

    def _is_damaged(self, name: str) -> bool:
        try:
            if name == PREPARE:
                self._prepared()
            else:
                self._piece(name).verify()
        except (Damaged, DamagedPlan):
            return is_reachable(self.storage)  # A mount that has gone away has lost nothing.
        return False

    def _judge(self, error: Exception) -> Outcome:
        task, cause = self.attempt.task, " ".join(storable(error).split())
        if is_full_disk(error):
            self.storage.delete(self._image)
            return Failed(f"The disk is full: no space left for task {task}. Free some space, then try again.")
        if not is_reachable(self.storage):
            return HandedBack()
        if isinstance(error, InputError) and not is_storage_fault(error):
            return Failed(cause, start_over=isinstance(error, sources.SourceChanged))
        if is_out_of_memory(error):
            return Died("it ran out of memory")
        return Died(f"it raised {type(error).__name__}: {cause}")
