"""Writing the result from the tasks' pieces, a few slices at a time, and measuring it on the way."""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from zarr.abc.store import Store

from polytomo.errors import InputError
from polytomo.findings import Finding, as_metrics, warnings_of
from polytomo.inspection.limits import poor_fit, visible_seam
from polytomo.materials import decompose
from polytomo.measuring import measure
from polytomo.monitor import SILENT, Monitor
from polytomo.noise.roi_mean import mean_noise
from polytomo.pipeline.joining import Joiner
from polytomo.pipeline.material_fit import MATERIAL_FIT
from polytomo.pipeline.piece import VOLUME, DamagedPiece, Piece, is_damaged
from polytomo.pipeline.prepared import Prepared
from polytomo.pipeline.provenance import repetition_warnings, result_attributes
from polytomo.pipeline.stopwatch import Stopwatch
from polytomo.pipeline.views import published_bins, split_views
from polytomo.result import ResultWriter, open_result
from polytomo.result.metrics import VolumeMetrics
from polytomo.result.rois import check_rois
from polytomo.runtime import peak_memory_mb
from polytomo.scan import Scan
from polytomo.solvers.residuals import residual_figures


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
    """Write the result to `out` and return its metrics. `started` is when the job began, in epoch seconds.

    Raises `DamagedPiece`, which names every task that must be solved again, and leaves `out` unfinished.
    """
    stored = {task.name: store for task, store in zip(prepared.plan.tasks, pieces, strict=True)}
    try:
        opened = [Piece(store, name) for name, store in stored.items()]
        return _write_result(scan, prepared, opened, out, Stopwatch(monitor, "stitch"), queued_seconds, started)
    except DamagedPiece as first:
        raise DamagedPiece(
            [name for name in stored if name in first.tasks or is_damaged(stored[name], name)]
        ) from first


def _write_result(
    scan: Scan,
    prepared: Prepared,
    pieces: Sequence[Piece],
    out: Store,
    watch: Stopwatch,
    queued_seconds: float,
    started: float | None,
) -> dict[str, Any]:
    options = prepared.options
    grid = prepared.plan.grid
    bins = published_bins(scan, options)
    backends = {name for piece in pieces for name in piece.figures["backends"]}
    attributes = result_attributes(scan, prepared, backends)
    joiner = Joiner(prepared.plan, pieces)
    writer = ResultWriter(out, grid, len(bins))
    meter, unmeasured = _meter(scan, prepared)
    for slices in joiner.kept(VOLUME, len(bins), watch.part(0, 0.6)):
        writer.write(slices)
        meter.add(slices)
    metrics, findings = _metrics(scan, prepared, pieces, meter.finish(), joiner.seam_error())
    findings += warnings_of("measurement", unmeasured) + warnings_of(
        "repetition", repetition_warnings(prepared, backends)
    )
    metrics |= as_metrics(findings)
    writer.finish(attributes | {"metrics": metrics})
    images = {name: image for piece in pieces for name, image in piece.images.items() if name != VOLUME}
    fit = images.pop(MATERIAL_FIT, None)
    for name, image in images.items():
        beside = ResultWriter(out, grid, image["shape"][0], name)
        for slices in joiner.kept(name, image["shape"][0], watch.part(0.6, 0.8)):
            beside.write(slices)
        beside.finish(attributes | image["attributes"])
    if options.materials:
        watch.progress(0.8, "materials")
        blocks = fit and joiner.kept(MATERIAL_FIT, fit["shape"][0], SILENT)
        fitted = blocks and (planes for block in blocks for planes in block.swapaxes(0, 1))
        settings: dict[str, Any] = {
            "mono_kev": options.mono_kev,
            "derive": options.derive,
            "fitted": fitted,
            "accept": options.accept,
        }
        of_maps = decompose(out, options.materials, options.basis, watch.part(0.8, 1), **settings)
        findings += warnings_of("materials", [warning for warning in of_maps if warning not in metrics["warnings"]])
        metrics |= as_metrics(findings)
    if rois := {name: options.rois[name] for name in metrics["rois"]}:  # HU and estimates need the finished images
        metrics["rois"] = measure(open_result(out), rois)["rois"]
    stages: Counter[str] = Counter()
    for seconds in (prepared.seconds, *(piece.figures["seconds"] for piece in pieces), watch.seconds()):
        stages.update(seconds)
    total = sum(stages.values()) if started is None else time.time() - started
    metrics["seconds"] = {"queued": queued_seconds, "total": total, "stages": dict(stages)}
    peaks = prepared.peak_memory_mb, peak_memory_mb(), *(piece.figures["peak_memory_mb"] for piece in pieces)
    metrics["peak_memory_mb"] = round(max(peaks))
    writer.finish(attributes | {"metrics": metrics})
    return metrics


def _meter(scan: Scan, prepared: Prepared) -> tuple[VolumeMetrics, list[str]]:
    """Return what measures the volume, and a warning for each ROI that the job's slices leave out."""
    plan = prepared.plan
    bins = published_bins(scan, prepared.options)
    warnings = []
    rois: dict[str, Any] = {}
    for name, roi in prepared.options.rois.items():
        try:
            rois |= check_rois({name: roi}, plan.grid)
        except InputError:
            warnings.append(
                f"The ROI {name!r} lies outside slices {plan.slices[0]}:{plan.slices[1]}: it is not measured."
            )

    def reference(start: int, stop: int) -> Any:
        return scan.read_reference(plan.slices[0] + start, min(plan.slices[0] + stop, plan.slices[1]))[bins]

    comparable = scan.has_reference and plan.volume == scan.volume
    return VolumeMetrics(plan.grid, len(bins), rois, reference if comparable else None), warnings


def _metrics(
    scan: Scan, prepared: Prepared, pieces: Sequence[Piece], measured: dict[str, Any], seam_error: float | None
) -> tuple[dict[str, Any], list[Finding]]:
    """Add the job's own figures to those `measured` in the volume, and return the findings so far."""
    bins = published_bins(scan, prepared.options)
    used, held = split_views(scan, prepared.options)
    fit = residual_figures([piece.figures["fit"] for piece in pieces])
    uncertainty = mean_noise(prepared.noise_model, prepared.sampling, prepared.plan.grid).tolist()
    per_bin = zip(bins, fit["residual"], fit["misfit"], measured["bins"], strict=True)
    findings = [*prepared.findings, *poor_fit(fit["residual"], fit["misfit"], bins, prepared.findings)]
    findings += [*visible_seam(seam_error), *warnings_of("measurement", measured.get("warnings", []))]
    metrics = measured | {
        "segments": prepared.plan.segments,
        "tasks": len(pieces),
        "views_used": len(used),
        "seam_error": seam_error,
        "bins": [
            {"bin": index, "residual": residual, "misfit": misfit, "mean_noise": uncertainty[index], **rest}
            for index, residual, misfit, rest in per_bin
        ],
        "corrections": prepared.corrections.report,
    }
    if len(held):
        metrics["hold_out"] = {"views": len(held), **_predictions(pieces)}
    return metrics, findings


def _predictions(pieces: Sequence[Piece]) -> dict[str, Any]:
    """Return `residual` and `misfit` on the held-out views, each by method and then by bin."""
    methods = sorted(pieces[0].figures["held_out"])
    figures = {name: residual_figures([piece.figures["held_out"][name] for piece in pieces]) for name in methods}
    return {kind: {name: figures[name][kind] for name in methods} for kind in ("residual", "misfit")}
