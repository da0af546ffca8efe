"""Each paper's experiment, with the least margin that the project asks of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import polytomo
from benchmarks.papers import scans
from benchmarks.quality.bench import Case
from benchmarks.quality.report import Report
from polytomo.result.metrics import psnr
from polytomo.simulation.phantoms import HELD_OUT_SEEDS

METHODS = ("uconnect", "soul", "low2high", "s2s")
Volumes = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Settings:
    folder: Path
    phantoms: int
    quail: Path | None
    picture: Path

    def cases(self, make: Callable[[Path, int], Case]) -> Iterator[Case]:
        return (make(self.folder, HELD_OUT_SEEDS + index) for index in range(self.phantoms))


def uconnect(settings: Settings, report: Report) -> None:
    def volumes(case: Case) -> Volumes:
        ours = {"uconnect": _run(case, "uconnect"), "uconnect, denoising": _run(case, "uconnect", form="denoise")}
        return _baselines(case, "huber", "jtv", "dtv") | ours

    scores = _scores(report, "uconnect", [(case, volumes(case)) for case in settings.cases(scans.uconnect)])
    _margins(report, scores, "uconnect", {"tuned huber": 1, "tuned jtv": 0, "tuned dtv": 0})


def soul(settings: Settings, report: Report) -> None:
    runs = [(case, _baselines(case, "tv") | {"soul": _run(case, "soul")}) for case in settings.cases(scans.soul)]
    _margins(report, _scores(report, "soul", runs), "soul", {"fbp": 12})
    lead = min(_psnr(found["soul"], case.truth) - _psnr(found["tuned tv"], case.truth) for case, found in runs)
    report.claim(lead >= 1, f"soul leads tuned tv by 1 dB on every phantom ({lead:+.2f})")


def low2high(settings: Settings, report: Report) -> None:
    runs = [(case, _baselines(case) | {"low2high": _run(case, "low2high")}) for case in settings.cases(scans.low2high)]
    _margins(report, _scores(report, "low2high", runs), "low2high", {"fbp": 10})


def s2s(settings: Settings, report: Report) -> None:
    runs = [(case, _baselines(case, "tv") | {"s2s": _run(case, "s2s")}) for case in settings.cases(scans.s2s)]
    _margins(report, _scores(report, "s2s", runs), "s2s", {"tuned tv": 0})
    iodine = {label: np.concatenate([_iodine(case, found[label]) for case, found in runs]) for label in runs[0][1]}
    errors = {label: np.sqrt(np.mean((values - scans.VIAL_MG_ML) ** 2)) for label, values in iodine.items()}
    rows = [[label, f"{values.mean():.2f}", f"{errors[label]:.2f}"] for label, values in iodine.items()]
    report.table(f"s2s: a vial of {scans.VIAL_MG_ML:g} mg/mL of iodine", ["Method", "Mean", "RMS error"], rows)
    gain = 1 - errors["s2s"] / errors["tuned tv"]
    report.claim(gain >= 0.18, f"s2s has 18% less error in the vial than tuned tv ({gain:.0%} less)")


def quail(settings: Settings, report: Report) -> None:
    """A measured scan has no truth, so `fbp` from all views stands in, noise and all."""
    if not settings.quail:
        return print("\nNo --quail was given: that part is left out.")
    full, scores = polytomo.reconstruct(settings.quail, "fbp").volume, {}
    for method in ("fbp", *METHODS):
        volume = polytomo.reconstruct(settings.quail, method, view_step=4).volume
        scores[method] = _psnr(volume, full)
    rows = [[method, f"{score:.2f}"] for method, score in scores.items()]
    report.table("quail: a quarter of the views", ["Method", "PSNR against fbp from all views (dB)"], rows)
    for method in METHODS:
        _margins(report, scores, method, {"fbp": 0})


def _run(case: Case, method: str, **params: object) -> np.ndarray:
    return polytomo.reconstruct(case.scan, method, params=params).volume


def _baselines(case: Case, *methods: str) -> dict[str, np.ndarray]:
    return {"fbp": case.classical("fbp")} | {f"tuned {method}": case.tuned(method) for method in methods}


def _scores(report: Report, title: str, runs: list[tuple[Case, Volumes]]) -> dict[str, float]:
    """Prints each method's PSNR on each phantom, and gives its mean."""
    each = {label: [_psnr(found[label], case.truth) for case, found in runs] for label in runs[0][1]}
    rows = [[label, f"{np.mean(values):.2f}", ", ".join(f"{v:.2f}" for v in values)] for label, values in each.items()]
    report.table(f"{title}: its paper's scan", ["Method", "PSNR (dB)", "On each phantom"], rows)
    return {label: float(np.mean(values)) for label, values in each.items()}


def _psnr(volume: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean([psnr(*pair) for pair in zip(volume, truth, strict=True)]))


def _margins(report: Report, scores: Mapping[str, float], method: str, least: Mapping[str, float]) -> None:
    for other, margin in least.items():
        gain = scores[method] - scores[other]
        report.claim(gain > margin, f"{method} is more than {margin} dB ahead of {other} ({gain:+.2f})")


def _iodine(case: Case, volume: np.ndarray) -> np.ndarray:
    """mg/mL in each voxel well inside the vial, by plain least squares for water, bone and iodine."""
    basis = np.stack([case.scan.energies.mass_attenuation(name) for name in ("water", "bone", "iodine")], axis=1)
    return np.linalg.lstsq(basis, volume[:, 0, scans.vial(volume.shape[-1], 0.75)])[0][2]
