"""The parts that score whole pictures of anatomy."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from benchmarks.quality.bench import BASELINES, Bench, Case, Score
from benchmarks.quality.report import Report
from polytomo.simulation.comparison import comparison_picture

_HALF = 2
_FEW_VIEWS, _MANY_PHOTONS = 24, 1e6


def baselines(bench: Bench, report: Report) -> None:
    """The classical figures that the other parts compare with. It runs no network."""
    for name in bench.objects:
        case = bench.anatomy(name)
        _scores(report, f"{name}: the baselines, from all views", case, _classical(case))


def half_dose(bench: Bench, report: Report) -> None:
    """`mars` from half the views against tuned TV and joint TV from all."""
    for name in bench.objects:
        case = bench.anatomy(name)
        volumes = _classical(case) | {"mars, half the views": _default(case).volume}
        _, tv, jtv, mars = _scores(report, f"{name}: half the views against all", case, volumes)
        gain = mars.psnr_db - tv.psnr_db
        report.claim(gain >= 1.5, f"{name}: mars beats tuned TV by 1.5 dB ({gain:+.2f})")
        report.claim(mars.soft_hu <= tv.soft_hu, f"{name}: with no more soft-tissue error")
        report.claim(mars.psnr_db > jtv.psnr_db and mars.ssim > jtv.ssim, f"{name}: and joint TV in PSNR and SSIM")
        middle = len(case.water) // 2
        panels = {label: volume[middle] for label, volume in (volumes | {"truth": case.truth}).items()}
        comparison_picture(panels, case.water[middle]).save(bench.cache / f"{name}.png")
        print(f"\nPicture: {bench.cache / name}.png")


def fewer_views(bench: Bench, report: Report) -> None:
    """How few views still beat the baselines from all."""
    for name in bench.objects:
        case = bench.anatomy(name)
        volumes = {f"mars, every {step}. view": case.mars(step).volume for step in (3, 4, 6)}
        *_, jtv, _, mars, _ = _scores(report, f"{name}: fewer views", case, _classical(case) | volumes)
        gain = mars.psnr_db - jtv.psnr_db
        report.claim(
            gain > 0 and mars.ssim > jtv.ssim, f"{name}: a quarter of the views beats tuned jtv ({gain:+.2f} dB)"
        )


def many_photons(bench: Bench, report: Report) -> None:
    """A scan that only missing views limit."""
    step = max(1, bench.protocol.views // _FEW_VIEWS)
    for name in bench.objects:
        case = bench.anatomy(name, photons=_MANY_PHOTONS)
        volumes = {"jtv": case.classical("jtv", step), "mars": case.mars(step).volume}
        jtv, mars = _scores(
            report, f"{name}: 10⁶ photons, {bench.protocol.views // step} views per turn", case, volumes
        )
        report.claim(
            mars.psnr_db >= jtv.psnr_db + 1, f"{name}: mars leads jtv by 1 dB ({mars.psnr_db - jtv.psnr_db:+.2f})"
        )


def ablation(bench: Bench, report: Report) -> None:
    """`mars` with each of its three parts left out."""
    without = {"the prior": {"prior": False}, "VSR-Net": {"strength": 0}, "the tuning": {"tuning": False}}
    for name in bench.objects:
        case = bench.anatomy(name)
        volumes = {f"without {part}": case.mars(_HALF, **params).volume for part, params in without.items()}
        volumes |= {
            "with RFCAN, but no data consistency": case.mars(_HALF, mix=0).volume,
            "mars": _default(case).volume,
        }
        *lacking, _, whole = _scores(report, f"{name}: ablation", case, volumes)
        for part, score in zip(without, lacking, strict=True):
            gain = whole.psnr_db - score.psnr_db
            report.claim(gain > 0, f"{name}: {part} adds to the PSNR ({gain:+.2f} dB)")


def stages(bench: Bench, report: Report) -> None:
    """Each stage's picture, and the last one's values in plain tissue."""
    for name in bench.objects:
        case = bench.anatomy(name)
        result = _default(case)
        volumes = {stage: _as_bins(result.image(stage).volume, case.truth) for stage in ("prior", "refined")}
        scores = _scores(report, f"{name}: the stages", case, volumes | {"tuned": result.volume})
        report.claim(
            all(a.psnr_db < b.psnr_db for a, b in pairwise(scores)), f"{name}: each stage improves on the last"
        )
        error = (result.volume - case.truth) * case.soft
        by_slice = np.sqrt(np.square(error).sum(axis=(2, 3)) / case.soft.sum(axis=(1, 2))) / case.water[:, None]
        report.claim(by_slice.max() < 0.12, f"{name}: each slice's error is under 12% of water ({by_slice.max():.1%})")
        bias = max(np.abs(result.volume[:, m].mean(1) / case.truth[:, m].mean(1) - 1).max() for m in _tissues(case))
        report.claim(bias < 0.06, f"{name}: the means of fat and of muscle are within 6% in each bin ({bias:.1%})")


def high_dose(bench: Bench, report: Report) -> None:
    """Ten times the photons, still from half the views."""
    for name in bench.objects:
        usual, case = bench.anatomy(name), bench.anatomy(name, photons=10 * bench.protocol.photons)
        volumes = {
            "mars, the usual dose": _default(usual).volume,
            "tuned tv, ten times": case.tuned("tv", _HALF),
            "mars, ten times": case.mars(_HALF).volume,
        }
        low, tv, high = _scores(report, f"{name}: ten times the dose, half the views", case, volumes)
        report.claim(high.psnr_db > low.psnr_db, f"{name}: mars is better with more dose")
        report.claim(high.psnr_db >= tv.psnr_db, f"{name}: and no worse than tuned TV on the same data")


def strength(bench: Bench, report: Report) -> None:
    """What each baseline loses by choosing its own strength, on smaller scans from 300 to 10⁶ photons."""
    small = {"size": min(96, bench.protocol.size), "slices": min(8, bench.protocol.slices), "rows": 8}
    rows, losses = [], []
    for name in bench.objects:
        for photons, step in [(300, 1), (1500, 2), (30_000, 4), (1e6, 1)]:
            case = bench.anatomy(name, photons, **small)
            own = [case.score(case.classical(method, step, strength=1.0)).psnr_db for method in BASELINES]
            best = [case.score(case.tuned(method, step)).psnr_db for method in BASELINES]
            cells = [f"{mine:.2f} ({top - mine:.2f})" for mine, top in zip(own, best, strict=True)]
            rows.append([name, f"{photons:,.0f}", bench.protocol.views // step, *cells])
            losses += np.subtract(best, own).tolist()
    report.table(
        "PSNR at each baseline's own strength (dB under its best)", ["Object", "Photons", "Views", *BASELINES], rows
    )
    report.claim(max(losses) < 1, f"each baseline's own strength is within 1 dB of its best ({max(losses):.2f})")


def _default(case: Case):
    return case.mars(_HALF, keep_stages=True)


def _classical(case: Case) -> dict[str, np.ndarray]:
    return {"fbp": case.classical("fbp"), "tuned tv": case.tuned("tv"), "tuned jtv": case.tuned("jtv")}


def _scores(report: Report, title: str, case: Case, volumes: Mapping[str, np.ndarray]) -> list[Score]:
    scores = [case.score(volume) for volume in volumes.values()]
    rows = [[label, *score.cells()] for label, score in zip(volumes, scores, strict=True)]
    report.table(title, ["Method", "PSNR (dB)", "SSIM", "Soft-tissue error (HU)"], rows)
    return scores


def _as_bins(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A single image stands for each bin at the scale that fits that bin best."""
    if len(image) == len(truth):
        return image
    return (np.tensordot(truth, image[0], axes=3) / np.square(image).sum())[:, None, None, None] * image


def _tissues(case: Case) -> list[np.ndarray]:
    lean = case.truth[0] > 0.95 * case.water[0]
    return [mask for mask in (case.soft & lean, case.soft & ~lean) if mask.any()]
