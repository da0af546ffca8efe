"""`python -m benchmarks.quality [PART ...]` prints Markdown, and exits with 1 if a claim fails."""

import argparse
import sys
from pathlib import Path

from benchmarks.quality import anatomy, measured, more_data, task_based, trust, wide_cone
from benchmarks.quality.bench import LIMBS, Bench
from benchmarks.quality.report import Report
from polytomo.simulation.protocol import Protocol

PARTS = {
    "baselines": anatomy.baselines,
    "half-dose": anatomy.half_dose,
    "stages": anatomy.stages,
    "ablation": anatomy.ablation,
    "fewer-views": anatomy.fewer_views,
    "high-dose": anatomy.high_dose,
    "many-photons": anatomy.many_photons,
    "low-contrast": task_based.low_contrast,
    "vials": trust.vials,
    "detail": trust.detail,
    "small-things": trust.small_things,
    "water": trust.water,
    "iodine": trust.iodine,
    "strength": anatomy.strength,
    "sweep": more_data.sweep,
    "wide-cone": wide_cone.wide_cone,
    "bone-fraction": more_data.bone_fraction,
    "quail": measured.quail,
    "walnut": measured.walnut,
}


def main(words: list[str]) -> int:
    options = _parse(words)
    options.cache.mkdir(parents=True, exist_ok=True)
    protocol = Protocol(size=options.size, slices=options.slices, rows=min(16, options.slices), detector="tiled")
    bench = Bench(options.cache, protocol, options.objects, options.chest, options.quail, options.draws, options.walnut)
    report = Report()
    for part in options.parts or PARTS:
        PARTS[part](bench, report)
    print(f"\nClaims that fail: {len(report.failed)}")
    return 1 if report.failed else 0


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.quality", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    parser.add_argument("--chest", type=Path, help="a clinical volume: an .npz with hu (z, y, x) and voxel_mm")
    parser.add_argument("--quail", type=Path, help="a measured scan of one slice")
    parser.add_argument("--walnut", type=Path, help="a measured cone-beam scan")
    parser.add_argument("--objects", nargs="+", choices=["chest", *LIMBS], help="default: the wrist, and any chest")
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "polytomo-quality")
    parser.add_argument("--size", type=int, default=160)
    parser.add_argument("--slices", type=int, default=24)
    parser.add_argument("--draws", type=int, default=6, help="of the noise, in mirrored pairs, where it is averaged")
    options = parser.parse_args(words)
    options.objects = options.objects or (["chest", "wrist"] if options.chest else ["wrist"])
    if strays := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {strays.pop()!r}; known: {', '.join(PARTS)}")
    if "chest" in options.objects and not options.chest:
        parser.error("the chest needs --chest")
    return options


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
