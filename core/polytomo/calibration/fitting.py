"""Calibrating a detector from a slab scan, a vial phantom or a water cylinder."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from polytomo.calibration.bowtie import FILTER_MATERIALS
from polytomo.calibration.file import BenchFaults, Calibration, Description, Residual
from polytomo.calibration.known_object import KnownObject, Samples
from polytomo.calibration.mean_pixel import MeanPixel, measured_line_integrals
from polytomo.calibration.phantom import Phantom
from polytomo.calibration.pixels import PixelFit, fit_pixels
from polytomo.calibration.setting import ScannerSetting
from polytomo.calibration.slabs import Slabs
from polytomo.calibration.spectra import SpectrumFamily
from polytomo.errors import InputError
from polytomo.monitor import SILENT, Monitor
from polytomo.physics import Energies, density
from polytomo.physics.spectral import water_equivalent_mm
from polytomo.scan import Scan

MOST_BINS = 16
# A label is wrong if the fit rejects it far beyond chance, and by more than a well-made stack or vial can be off.
_SIGNIFICANT = 60.0
_TOLERATED_DEPARTURE = 0.012
_TOLERATED_PER_SCATTER = 0.25  # Under scatter, its model may err by so much more.
_MOST_WRONG_LABELS = 1 / 3
_LEAST_PIXEL_ERROR = 5e-4  # of a line integral: the phantom's shape is never known better
# RMS in any bin, of the attenuation: 10 and 50 HU
_DOUBTFUL_RESIDUAL = 0.01
_REFUSED_RESIDUAL = 0.05
_HIGHEST_LOSS = 0.35  # of the counts: beyond it, the rate is a likelier cause of a misfit than the labels are
_MANY_MASKED = 0.05
_TOO_MANY_MASKED = 0.5


def calibrate(scan: Scan, vials: Mapping[str, Any] | None = None, monitor: Monitor = SILENT) -> Calibration:
    """Fits a calibration to a slab scan, or to the scan of a phantom whose `vials` are as for `polytomo basis`."""
    known = _known_object(scan, vials)
    used = np.ones(len(known.labels), bool)
    known.check_determined(used)
    mean = MeanPixel(SpectrumFamily(scan.energies), known)
    pixels = None
    warnings = list[str]()
    # The pixels' departures are found against the mean pixel, which is then fitted again without them.
    for part in (monitor.part(0, 0.5), monitor.part(0.5, 1)):
        part.progress(0, "spectra")
        if pixels is None and isinstance(known, Phantom):
            mean.fit(known.samples(None, known.usable, None))
        sound, terms = (known.usable, None) if pixels is None else (~pixels.masked, pixels.terms_from_flat)
        samples = known.samples(mean.object_parameters, sound, terms)
        if isinstance(known, Phantom):
            mean.fit(_without(samples, mean, ~used))
            samples = replace(samples, shared_variance=_pixel_variance(mean, samples))
        (mean.fit if pixels is None else mean.choose_faults)(_without(samples, mean, ~used))
        warnings += _leave_out_wrong_labels(mean, samples, used)
        energies = _energies(mean)
        thickest_mm = _thickest_mm(mean, _without(samples, mean, ~used), energies)
        pixels = fit_pixels(mean, ~used, thickest_mm, part.part(0.4, 1))
    assert pixels is not None and energies.calibrated is not None

    residuals = mean.label_residuals(samples)
    shares = np.median(known.flat[:, known.usable], axis=1).astype(float)
    rms = np.sqrt(np.mean(residuals[used] ** 2, axis=0))
    description = Description(
        source=known.source,
        holds_for=ScannerSetting.of(scan),
        materials=tuple(np.array(known.materials)[known.labelled[used].any(axis=0)]),
        thickest_mm=thickest_mm,
        flat_counts=known.flat_counts,
        count_rate_loss=mean.loss.lost_share(shares / shares.sum(), mean.brightest),
        residuals=tuple(
            Residual(name=name, percent=_percent(values), used=bool(kept))
            for name, values, kept in zip(known.labels, residuals, used, strict=True)
        ),
        rms_percent=_percent(rms),
        pixel_rms=tuple(pixels.rms.round(6)),
        masked_pixels=int(pixels.masked.sum()),
        warnings=(*warnings, *_judge(mean, rms, pixels)),
        bench=_bench(mean, _without(samples, mean, ~used)),
    )
    kev, spectra = (np.array(energies.calibrated[key]) for key in ("kev", "spectra"))
    return Calibration(
        description, kev, spectra, mean.loss.coefficients, pixels.terms, pixels.masked, shares / shares.sum()
    )


def _known_object(scan: Scan, vials: Mapping[str, Any] | None) -> KnownObject:
    if scan.signal != "counts":
        raise InputError(f"A calibration needs a scan whose signal is counts, and this one's is {scan.signal}.")
    if scan.energies.effective_kev is not None or not scan.energies.known:
        raise InputError("A calibration needs the scan's thresholds as bins_kev, and if possible its tube as spectrum.")
    if scan.bins > MOST_BINS:
        raise InputError(f"At most {MOST_BINS} bins can be calibrated, and the scan has {scan.bins}.")
    if scan.is_slab_scan and vials is not None:
        raise InputError("This is a slab scan, which states its own stacks: leave the vials out.")
    if not scan.is_slab_scan and vials is None:
        raise InputError("This is no slab scan. For a phantom, say what it holds with --vials; water alone will do.")
    if not scan.flat_field.usable.all(axis=0).any():
        raise InputError("No pixel of the scan is usable in every bin, so there is nothing to calibrate.")
    return Slabs(scan) if vials is None else Phantom(scan, vials)


def _leave_out_wrong_labels(mean: MeanPixel, samples: Samples, used: np.ndarray) -> Iterator[str]:
    """Marks the least credible label as not `used` and fits again, for as long as one is wrong."""
    known = mean.known
    while len(tested := [index for index in np.flatnonzero(used) if index >= known.first_tested]):
        tests = mean.test_labels(_without(samples, mean, ~used))
        worst = max(tested, key=lambda index: tests[index].significance)
        departure = tests[worst].departure[np.abs(tests[worst].departure).argmax()]
        tolerated = _TOLERATED_DEPARTURE + _TOLERATED_PER_SCATTER * max(0, _bench(mean, samples).scatter)
        if tests[worst].significance < _SIGNIFICANT or abs(departure) < tolerated:
            return
        used[worst] = False
        left_out = ", ".join(np.array(known.labels)[~used])
        try:
            if (~used).sum() > max(1, _MOST_WRONG_LABELS * len(used)):
                raise InputError(f"That is too many. {_advice(mean)}")
            known.check_determined(used)
        except InputError as error:
            raise InputError(f"These disagree with their labels, and were left out: {left_out}. {error}") from None
        mean.forget_the_detector()
        mean.choose_faults(_without(samples, mean, ~used))
        residual = mean.label_residuals(samples)[worst]
        departure = residual[np.abs(residual).argmax()]
        yield (
            f"The {known.labels[worst]} disagrees with its label: it attenuates up to {abs(departure):.1%} "
            f"{'more' if departure > 0 else 'less'} than stated, and was left out. Check its contents and size."
        )


def _pixel_variance(mean: MeanPixel, samples: Samples) -> np.ndarray:
    """(bin, sample): the variance of the pixels' mean residuals, beyond what their noise explains."""
    total = samples.summed_by_group(samples.weights)
    offsets = samples.summed_by_group(samples.weights * mean.residuals(samples)) / total
    variance = np.mean(offsets**2 - 1 / total, axis=1, keepdims=True)
    return np.broadcast_to(np.maximum(variance, _LEAST_PIXEL_ERROR**2), total.shape)


def _without(samples: Samples, mean: MeanPixel, left_out: np.ndarray) -> Samples:
    lengths = mean.known.lengths(mean.object_parameters, samples.places)
    return samples[np.asarray(~(lengths[np.flatnonzero(left_out)] > 0).any(axis=0))]


def _energies(mean: MeanPixel) -> Energies:
    """Rounded to six digits, since every result stores them."""
    spectra = mean.spectra()
    rounded = [[float(f"{value:.5e}") for value in row] for row in spectra / spectra.sum()]
    return replace(mean.family.energies, calibrated={"kev": mean.family.kev.tolist(), "spectra": rounded})


def _thickest_mm(mean: MeanPixel, samples: Samples, energies: Energies) -> float:
    lines = measured_line_integrals(mean.loss, samples) - mean.residuals(samples)
    return round(float(water_equivalent_mm(energies, lines).max()), 2)


def _bench(mean: MeanPixel, samples: Samples) -> BenchFaults:
    bench = mean.bench
    faults = mean.bench_parameters
    scatter = bench.scatter(faults, mean.prepared(samples))
    aluminium, plastic = bench.filter_paths(faults, bench.dimming.max()) / [density(name) for name in FILTER_MATERIALS]
    return BenchFaults(
        filter_mm={"aluminium": round(aluminium, 2), "pmma": round(plastic, 2)} if bench.scales.bowtie else {},
        scatter=round(float(np.average(scatter, axis=0, weights=samples.counts).max()), 4),
        output_drift=round(float(np.abs(bench.outputs(faults)).max()), 4),
    )


def _advice(mean: MeanPixel) -> str:
    """Return what to check if the model does not fit."""
    loss = mean.loss.lost_share(mean.flat / mean.flat.sum(), mean.brightest)
    paralysed = f"The detector seems to lose {loss:.0%} of the open beam's counts: lower the tube's current. "
    return (paralysed if loss > _HIGHEST_LOSS else "") + mean.known.advice


def _judge(mean: MeanPixel, rms: np.ndarray, pixels: PixelFit) -> Iterator[str]:
    known = mean.known
    misfit = f"The model leaves {rms.max():.1%} of the attenuation unexplained in bin {rms.argmax()}"
    if rms.max() > _REFUSED_RESIDUAL:
        raise InputError(f"{misfit}. {_advice(mean)} Check `counters` too.")
    if rms.max() > _DOUBTFUL_RESIDUAL:
        yield f"{misfit}, so HU may be off by about {1000 * rms.max():.0f}. {_advice(mean)}"
    masked = f"{pixels.masked.mean():.0%} of the pixels could not be fitted"
    if pixels.masked.mean() > _TOO_MANY_MASKED:
        raise InputError(f"{masked}. Every {known.part_kind} must cover all of the detector's rows, and stand still.")
    if pixels.masked.mean() > _MANY_MASKED:
        yield f"{masked}, and will be left out of every job."
    if known.source == "water" and len(rms) > 1:
        yield "Water alone fixes water's HU and the rings. Calibrate with slabs or vials to measure mg/mL."


def _percent(shares: np.ndarray) -> tuple[float, ...]:
    return tuple((100 * shares).round(3).tolist())
