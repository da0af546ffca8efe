"""Joining the pieces into the result, a few slices at a time, and measuring it on the way."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from zarr.abc.store import Store

from polytomo.materials import decompose
from polytomo.monitor import SILENT, Monitor
from polytomo.noise.roi_mean import mean_noise
from polytomo.pipeline.piece import VOLUME, Piece
from polytomo.pipeline.plan import Plan, published_bins, used_views
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.solve import loader_for
from polytomo.pipeline.stopwatch import Stopwatch
from polytomo.pipeline.warnings import fit_warnings, seam_warnings
from polytomo.result import ResultWriter
from polytomo.result.metrics import VolumeMetrics
from polytomo.runtime import peak_memory_mb
from polytomo.scan import Scan

RESULT_VERSION = 1


def stitch(
    scan: Scan,
    prepared: Prepared,
    pieces: Sequence[Store],
    out: Store,
    monitor: Monitor = SILENT,
    *,
    queued_seconds: float = 0.0,
    started: float | None = None,
) -> dict[str, Any]:
    """Writes the result to `out` and returns its metrics. `started` is when the job began, in epoch seconds."""
    options, plan, bins = prepared.options, prepared.plan, published_bins(scan, prepared.options)
    watch, opened = Stopwatch(monitor, "stitch"), [Piece(store) for store in pieces]
    writer, joiner = ResultWriter(out, plan.grid, len(bins)), _Joiner(plan, opened)
    comparable = scan.has_reference and plan.grid == scan.volume
    reference = (lambda start, stop: scan.read_reference(start, stop)[bins]) if comparable else None
    meter = VolumeMetrics(plan.grid, len(bins), options.rois, reference)
    for slices in joiner.kept(VOLUME, watch.part(0, 0.8)):
        writer.write(slices)
        meter.add(slices)
    attributes, metrics = result_attributes(scan, prepared), meter.finish()
    writer.finish(attributes)
    metrics |= _figures(scan, prepared, opened, metrics, joiner.seam_error())
    for name in dict.fromkeys(name for piece in opened for name in piece.figures["images"] if name != VOLUME):
        _write_stage(ResultWriter(out, plan.grid, len(bins), name), joiner.kept(name, watch.part(0.8, 0.8)), attributes)
    if options.materials:
        writer.finish(attributes | {"metrics": metrics})
        watch.progress(0.8, "materials")
        metrics["warnings"] += decompose(
            out, options.materials, options.basis, watch.part(0.8, 1), mono_kev=options.mono_kev
        )
    stages: Counter[str] = Counter()
    for seconds in (prepared.seconds, *(piece.figures["seconds"] for piece in opened), watch.seconds()):
        stages.update(seconds)
    total = sum(stages.values()) if started is None else time.time() - started
    metrics["seconds"] = {"queued": queued_seconds, "total": total, "stages": dict(stages)}
    peaks = prepared.peak_memory_mb, peak_memory_mb(), *(piece.figures["peak_memory_mb"] for piece in opened)
    metrics["peak_memory_mb"] = round(max(peaks))
    writer.finish(attributes | {"metrics": metrics})
    return metrics


def result_attributes(scan: Scan, prepared: Prepared) -> dict[str, Any]:
    options, pins, bins = prepared.options, prepared.pins, published_bins(scan, prepared.options)
    energies = scan.energies.select(bins).to_json()
    weights = {key.removeprefix("weights."): value for key, value in pins.items() if key.startswith("weights.")}
    provenance = {"version": pins["version"], "scan_checksum": prepared.scan_checksum, "backend": pins["backend"]}
    return {
        "version": RESULT_VERSION,
        "method": options.method,
        "params": options.params,
        "options": {key: value for key, value in options.to_json().items() if key not in ("method", "params")},
        "bins": bins,
        "bins_kev": energies.get("bins_kev"),
        "energies": energies,
        "subject": scan.subject,
        "label": options.label,
        "provenance": provenance | {"weights": weights},
    }


def _write_stage(writer: ResultWriter, blocks: Iterator[np.ndarray], attributes: dict[str, Any]) -> None:
    for slices in blocks:
        writer.write(slices)
    writer.finish(attributes)


def _figures(
    scan: Scan, prepared: Prepared, pieces: Sequence[Piece], measured: dict[str, Any], seam_error: float | None
) -> dict[str, Any]:
    squares, values, weighted, rays = np.sum([piece.figures["fit"] for piece in pieces], axis=0)
    bins, residuals, misfits = published_bins(scan, prepared.options), _root(squares, values), _root(weighted, rays)
    precision = mean_noise(prepared.noise_model, loader_for(scan, prepared).sampling, prepared.plan.grid).tolist()
    fits = zip(bins, residuals, misfits, measured["bins"], strict=True)
    warnings = [*prepared.warnings, *fit_warnings(residuals, misfits, bins), *seam_warnings(seam_error)]
    return {
        "segments": prepared.plan.segments,
        "tasks": len(pieces),
        "views_used": len(used_views(scan, prepared.options)),
        "seam_error": seam_error,
        "bins": [
            {"bin": index, "residual": residual, "misfit": misfit, "mean_noise": precision[index], **rest}
            for index, residual, misfit, rest in fits
        ],
        "corrections": prepared.corrections.report,
        "warnings": warnings + measured.get("warnings", []),
    }


def _root(above: np.ndarray, below: np.ndarray) -> list[float | None]:
    return [float(np.sqrt(a / b)) if b > 0 else None for a, b in zip(above, below, strict=True)]


class _Joiner:
    """Trims the pieces, and compares the slices on both sides of each cut, which two tasks have solved."""

    def __init__(self, plan: Plan, pieces: Sequence[Piece]) -> None:
        self._plan, self._pieces = plan, pieces
        self._worst, self._object = 0.0, np.zeros(2)

    def kept(self, name: str, monitor: Monitor) -> Iterator[np.ndarray]:
        waiting: dict[int, np.ndarray] = {}
        for task, piece in zip(self._plan.tasks, self._pieces, strict=True):
            (start, stop), slices = task.keep, self._plan.grid.shape[0]
            first, earlier, waiting = max(0, start - 1), waiting, {}
            for block in piece.blocks(
                name if name in piece.figures["images"] else VOLUME
            ):  # empty if no ray crossed it
                monitor.progress(first / slices, "stitch")
                for index in range(first, first + block.shape[1]):
                    if index in earlier and name == VOLUME:
                        self._compare(earlier[index], block[:, index - first])
                    if index >= stop - 1 and stop < slices:
                        waiting[index] = block[:, index - first].copy()
                if (inside := block[:, max(0, start - first) : stop - first]).size:
                    self._weigh(inside[:, ::4, ::2, ::2].mean(axis=0))
                    yield inside
                first += block.shape[1]

    def seam_error(self) -> float | None:
        """The worst slice's RMS difference, over the object's mean."""
        if len(self._pieces) == 1:
            return 0.0
        return float(self._worst * self._object[1] / self._object[0]) if self._object[0] > 0 else None

    def _compare(self, one: np.ndarray, other: np.ndarray) -> None:
        self._worst = max(self._worst, float(np.sqrt(np.mean(np.square(one - other)))))

    def _weigh(self, values: np.ndarray) -> None:
        """The object is what stands above the mean of the field, air included."""
        dense = values > max(0.5 * values.mean(), 0)
        self._object += values[dense].sum(), dense.sum()
