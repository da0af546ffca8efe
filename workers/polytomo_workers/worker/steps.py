"""One attempt at one task: the pipeline's own functions, between the store and an outcome."""

import time
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from polytomo.errors import InputError
from polytomo.monitor import Monitor
from polytomo.options import JobOptions
from polytomo.pipeline.plan import plan
from polytomo.pipeline.prepare import prepare
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.preview import preview
from polytomo.pipeline.solve import solve
from polytomo.pipeline.stitch import stitch
from polytomo.scan import Scan
from polytomo_workers import sources
from polytomo_workers.ledger.attempts import (
    PREPARE,
    STITCH,
    Attempt,
    Died,
    Failed,
    HandedBack,
    Outcome,
    Piece,
    Planned,
    Published,
    Solved,
)
from polytomo_workers.logs import warn
from polytomo_workers.refusals import is_full_disk, is_storage_fault
from polytomo_workers.storage import is_reachable
from polytomo_workers.storage.base import Storage
from polytomo_workers.storage.manifest import Damaged, Manifest
from polytomo_workers.worker.monitor import Halted
from polytomo_workers.worker.sizing import choose_resources


@dataclass(frozen=True)
class Step:
    attempt: Attempt
    storage: Storage
    monitor: Monitor
    device: str

    def run(self) -> Outcome:
        try:
            return self._on_unchanged_scan()
        except Halted:
            return HandedBack()
        except Exception as error:
            warn("attempt failed", error, **self.attempt.ids)
            return self._judge(error)

    @property
    def _image(self) -> str:
        return f"{self.attempt.prefix}/image"

    def _on_unchanged_scan(self) -> Outcome:
        sources.require_unchanged(self.attempt.source)
        work = {PREPARE: self._prepare, STITCH: self._stitch}.get(self.attempt.task, self._solve)
        with closing(sources.open_source(self.attempt.source, self.storage)) as scan:
            outcome = work(scan)
        sources.require_unchanged(self.attempt.source)
        return outcome

    def _prepare(self, scan: Scan) -> Outcome:
        options = JobOptions.parse(self.attempt.options)
        resources = choose_resources(self.attempt.peers, partial(plan, scan, options))
        if resources.memory_mb and resources.memory_mb > self.attempt.peers[0].memory_mb:
            return HandedBack(needs_mb=resources.memory_mb)
        prepared = prepare(scan, options, resources, self.monitor.part(0, 0.9), self.device)
        self.storage.put(f"{self.attempt.prefix}/prepared", prepared.to_bytes())
        pieces = tuple(
            Piece(task.name, (int(task.keep[0]), int(task.keep[1])), int(task.memory_mb), float(task.cost))
            for task in prepared.plan.tasks
        )
        return Planned(
            pieces, int(prepared.plan.stitch_memory_mb), resources.device_memory_mb or 0, self._preview(scan, prepared)
        )

    def _preview(self, scan: Scan, prepared: Prepared) -> str | None:
        """Only a courtesy, so the job goes on without it."""
        self.monitor.progress(0.9, "preview")
        try:
            preview(scan, prepared, self.storage.zarr(self._image, writable=True))
            Manifest.seal(self.storage, self._image, checksums=False)
        except Exception as error:
            warn("no preview", error, **self.attempt.ids)
            self.storage.delete(self._image)
            return None
        return self._image

    def _solve(self, scan: Scan) -> Outcome:
        out = self.storage.zarr(self._image, writable=True)
        solve(scan, self._prepared(), self.attempt.position, out, self.monitor, self.device)
        Manifest.seal(self.storage, self._image, checksums=False)
        return Solved()

    def _stitch(self, scan: Scan) -> Outcome:
        pieces = {name: f"{prefix}/image" for name, prefix in self.attempt.finished.items() if name != PREPARE}
        if lost := tuple(self._damaged(pieces)):
            return Failed(f"The output of {', '.join(lost)} was lost from the store. A retry computes it again.", lost)
        stitch(
            scan,
            self._prepared(),
            [self.storage.zarr(prefix) for prefix in pieces.values()],
            self.storage.zarr(self._image, writable=True),
            self.monitor,
            queued_seconds=self.attempt.queued_seconds,
            started=time.time() - self.attempt.running_seconds,
        )
        return Published(self._image, Manifest.seal(self.storage, self._image, checksums=True).checksum)

    def _damaged(self, pieces: dict[str, str]) -> Iterable[str]:
        for name, prefix in pieces.items():
            try:
                Manifest.load(self.storage, prefix).check_sizes()
            except Damaged:
                yield name

    def _prepared(self) -> Prepared:
        content = self.storage.get(f"{self.attempt.finished[PREPARE]}/prepared")
        if content is None:
            raise InputError("The job's plan was lost from the store: submit the job again.")
        return Prepared.from_bytes(content)

    def _judge(self, error: Exception) -> Outcome:
        task = self.attempt.task
        if is_full_disk(error):
            self.storage.delete(self._image)
            return Failed(f"The disk is full: no space left for task {task}. Free some space, then retry the job.")
        if not is_reachable(self.storage):
            return HandedBack()
        if isinstance(error, InputError) and not is_storage_fault(error):
            return Failed(_one_line(error))
        if isinstance(error, MemoryError):
            return Died("it ran out of memory")
        return Died(f"it raised {type(error).__name__}: {_one_line(error)}")


def _one_line(error: Exception) -> str:
    return " ".join(str(error).encode(errors="replace").decode().replace("\0", "?").split())[:2000]
